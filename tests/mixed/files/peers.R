# Writes peers.json and the data files. Run it in this folder: Rscript peers.R
suppressMessages({library(lmerTest); library(nlme); library(emmeans); library(jsonlite)})
data(beets, package = "pbkrtest")

keep <- function(frame, name) {
  write.csv(frame, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
  read.csv(paste0(name, ".csv"), stringsAsFactors = TRUE)
}
beets <- keep(beets, "beets")
oats <- read.csv("../../../jaxlik/tables/examples/oats.csv", stringsAsFactors = TRUE)
oats_thinned <- oats[seq_len(nrow(oats)) %% 7 != 0 & seq_len(nrow(oats)) %% 11 != 0, ]
penicillin <- keep(lme4::Penicillin, "penicillin")
penicillin_thinned <- penicillin[seq_len(nrow(penicillin)) %% 5 != 0, ]
sleep <- read.csv("../../reference/sleepstudy.csv")
jaws <- read.csv("../../reference/orthodont_dropout.csv", stringsAsFactors = TRUE)

tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), calc.derivs = FALSE)
plain <- function(table) as.data.frame(table)
of_lmer <- function(formula, data, grid = NULL) {
  fit <- suppressMessages(lmer(formula, data, control = tight))
  ml <- suppressMessages(lmer(formula, data, REML = FALSE, control = tight))
  table <- coef(summary(fit, ddf = "Kenward-Roger"))
  terms <- anova(fit, type = 2, ddf = "Kenward-Roger")
  variances <- as.data.frame(VarCorr(fit))
  found <- list(
    loglik = as.numeric(logLik(ml)), loglik_reml = as.numeric(logLik(fit)),
    names = rownames(table), beta = unname(fixef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    df = unname(table[, "df"]), pvalue = unname(table[, "Pr(>|t|)"]),
    terms = data.frame(term = rownames(terms), F = terms$`F value`, df = terms$NumDF,
                       denominator = terms$DenDF, pvalue = terms$`Pr(>F)`),
    variances = data.frame(group = variances$grp, first = variances$var1, second = variances$var2,
                           value = ifelse(is.na(variances$var2), variances$vcov, variances$sdcor)),
    effects = lapply(ranef(fit), function(each) list(levels = rownames(each), values = unname(as.matrix(each)))),
    fitted = unname(head(fitted(fit), 12)))
  if (!is.null(grid)) {
    means <- suppressMessages(emmeans(fit, grid, data = data, lmer.df = "kenward-roger"))
    found$means <- plain(summary(means))
    found$pairs <- plain(summary(contrast(means, "revpairwise", adjust = "none"), infer = TRUE))
  }
  found
}
of_gls <- function(correlation, weights = NULL) {
  control <- glsControl(tolerance = 1e-10, msTol = 1e-12, maxIter = 500, msMaxIter = 500)
  fit <- gls(distance ~ girl * age, jaws, correlation, weights, control = control)
  ml <- gls(distance ~ girl * age, jaws, correlation, weights, method = "ML", control = control)
  whole <- names(which(table(jaws$child) == 4))[1]
  list(loglik = as.numeric(logLik(ml)), loglik_reml = as.numeric(logLik(fit)),
       beta = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
       covariance = unname(unclass(getVarCov(fit, individual = whole))[, ]))
}
of_aov <- function(formula, data) {
  tables <- lapply(summary(aov(formula, data)), function(stratum) stratum[[1]])
  rows <- lapply(tables, function(t) data.frame(
    term = trimws(rownames(t)), F = if (is.null(t$`F value`)) NA else t$`F value`,
    denominator = tail(t$Df, 1), pvalue = if (is.null(t$`Pr(>F)`)) NA else t$`Pr(>F)`))
  na.omit(do.call(rbind, unname(rows)))
}

ml <- function(formula) lme4::lmer(formula, oats_thinned, REML = FALSE, control = tight)
ratio <- anova(ml(yield ~ variety + factor(nitro) + (1 | block / variety)),
               ml(yield ~ variety * factor(nitro) + (1 | block / variety)))
write_json(list(
  beets = of_lmer(sugpct ~ block + sow + harvest + (1 | block:harvest), beets),
  beets_exact = of_aov(sugpct ~ block + sow + harvest + Error(plot), transform(beets, plot = block:harvest)),
  oats = of_lmer(yield ~ variety * factor(nitro) + (1 | block / variety), oats),
  oats_exact = of_aov(yield ~ variety * factor(nitro) + Error(block / variety), oats),
  oats_thinned = of_lmer(yield ~ variety * factor(nitro) + (1 | block / variety), oats_thinned, ~ variety | nitro),
  oats_thinned_w = ratio$Chisq[2],
  penicillin_thinned = of_lmer(diameter ~ 1 + (1 | plate) + (1 | sample), penicillin_thinned),
  beets_singular = of_lmer(sugpct ~ block + sow + harvest + (1 | block:harvest),
                           transform(beets, sugpct = sugpct - 0.9 * ave(sugpct, block, harvest))),
  sleep = of_lmer(Reaction ~ Days + (Days | Subject), sleep),
  sleep_uncorrelated = of_lmer(Reaction ~ Days + (Days || Subject), sleep),
  us = of_gls(corSymm(form = ~ visit | child), varIdent(form = ~ 1 | visit)),
  cs = of_gls(corCompSymm(form = ~ 1 | child)),
  ar1 = of_gls(corAR1(form = ~ visit | child))
), "peers.json", digits = 9, auto_unbox = TRUE, na = "null")
