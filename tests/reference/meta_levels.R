# Writes meta_levels.json: metafor's pooled effect at each level of a factor, and its weights.
library(metafor)
bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
tight <- list(threshold = 1e-12, maxiter = 1000)
levels_of <- function(mods) {
  fit <- rma(yi, vi, mods = mods, data = bcg, method = "ML", control = tight)
  as.vector(coef(fit)[1:3])
}
jsonlite::write_json(list(
  alone = levels_of(~ 0 + alloc),
  adjusted = levels_of(~ 0 + alloc + I(ablat - mean(ablat))),
  weights = as.vector(weights(rma(yi, vi, data = bcg, method = "ML", control = tight)))
), "meta_levels.json", digits = NA)
