# Rscript tests/reference/meta_measures.R > tests/reference/meta_measures.json
suppressMessages({library(metafor); library(jsonlite)})

effects <- function(measure, data) {
  found <- do.call(escalc, c(list(measure = measure), data))
  list(y = c(found$yi), v = found$vi)
}
means <- as.list(dat.normand1999[c("m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i")])
correlations <- as.list(dat.molloy2014[c("ri", "ni")])
proportions <- as.list(dat.pritz1997[c("xi", "ni")])
rates <- list(xi = c(0, 3, 12, 7, 25), ti = c(40.5, 88, 130, 51.2, 402))

bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
tight <- list(threshold = 1e-13, maxiter = 10000)
fit <- function(mods, method) rma(yi, vi, mods = mods, data = bcg, method = method, control = tight)
reml <- fit(~ 1, "REML")
prediction <- c(reml$beta) + qt(c(0.025, 0.975), reml$k - 2) * sqrt(reml$tau2 + reml$se^2)
full <- fit(~ alloc + ablat, "ML")

three_levels <- function(data, mods) {
  data$row <- seq_len(nrow(data))
  fit <- function(method) {
    rma.mv(yi, vi, mods = mods, random = ~ 1 | cluster / row, data = data, method = method,
           control = list(rel.tol = 1e-12, sing.tol = 1e-20))
  }
  ml <- fit("ML")
  limits <- function(k) unname(confint(ml, sigma2 = k, control = list(tol = 1e-9))$random[1, 2:3])
  list(data = as.list(data), beta = I(c(ml$beta)), se = I(ml$se), variances = ml$sigma2,
       loglik = c(logLik(ml)), Q = ml$QE, reml = fit("REML")$sigma2,
       tau2_limits = limits(1), omega2_limits = limits(2))
}

cat(toJSON(auto_unbox = TRUE, digits = NA, list(
  md = list(data = means, effects = effects("MD", means)),
  smd = list(data = means, effects = effects("SMD", means)),
  rom = list(data = means, effects = effects("ROM", means)),
  zcor = list(data = correlations, effects = effects("ZCOR", correlations)),
  plo = list(data = proportions, effects = effects("PLO", proportions)),
  irln = list(data = rates, effects = effects("IRLN", rates)),
  bcg = list(
    reml = list(mean = fit(~ 1, "REML")$tau2, ablat = fit(~ ablat, "REML")$tau2),
    prediction = prediction,
    alloc = list(w = anova(full, fit(~ ablat, "ML"))$LRT, wald = anova(full, btt = 2:3)$QM)
  ),
  schools = with(dat.konstantopoulos2011,
                 three_levels(data.frame(cluster = district, yi = c(yi), vi, year), ~ year)),
  assink = with(dat.assink2016, three_levels(data.frame(cluster = study, yi = c(yi), vi), ~ 1))
)), "\n", sep = "")
