# Writes mixed_designs.csv and mixed_designs.json. Run it in this folder: Rscript mixed_designs.R
suppressMessages({library(lme4); library(nlme); library(jsonlite)})

# Twelve sites hold 1 to 4 wards of 1 to 7 rows, and five raters cross them.
set.seed(24)
site <- rep(1:12, sample(1:4, 12, replace = TRUE))
ward <- rep(seq_along(site), sample(1:7, length(site), replace = TRUE))
rows <- length(ward)
made <- data.frame(site = site[ward], ward, rater = sample(1:5, rows, replace = TRUE),
                   x = round(rnorm(rows), 2), arm = site[ward] %% 2)
made$y <- with(made, round(3 + x + arm + rnorm(12)[site] + rnorm(5)[rater] + rnorm(rows) +
                           (0.8 + 0.6 * x) * rnorm(max(ward))[ward] + 0.7 * x * rnorm(max(ward))[ward], 2))
made$noise <- round(rnorm(rows), 2)
made$flat <- round(made$noise - 0.9 * ave(made$noise, made$site), 2)
write.csv(made[names(made) != "noise"], "mixed_designs.csv", row.names = FALSE, quote = FALSE)

tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), calc.derivs = FALSE)
of_lmer <- function(formula) {
  fit <- suppressMessages(lmer(formula, made, REML = FALSE, control = tight))
  effects <- as.data.frame(ranef(fit))
  list(loglik = as.numeric(logLik(fit)), beta = unname(fixef(fit)), sigma2 = sigma(fit)^2,
       variances = lapply(VarCorr(fit), function(G) unname(G[, ])),
       effects = split(effects$condval, effects$grpvar),
       effects_sd = split(effects$condsd, effects$grpvar), residuals = unname(residuals(fit)))
}
random <- list(
  slopes = of_lmer(y ~ x + arm + (x | ward)),
  uncorrelated = of_lmer(y ~ x + arm + (x || ward)),
  nested = of_lmer(y ~ x + arm + (1 | site) + (1 | ward)),
  crossed = of_lmer(y ~ x + arm + (1 | site) + (1 | rater)),
  singular = of_lmer(flat ~ x + arm + (1 | site) + (1 | ward)))

# Besides its dropout, every fifth child misses the second visit.
children <- subset(read.csv("orthodont_dropout.csv"), !(child %% 5 == 0 & visit == 2))
of_nlme <- function(fit) list(
  loglik = as.numeric(logLik(fit)), beta = unname(summary(fit)$tTable[, 1]), sigma2 = sigma(fit)^2,
  rho = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)),
  standardised = as.vector(residuals(fit, type = "normalized")))
of_gls <- function(...) of_nlme(gls(distance ~ age + girl, children, method = "ML", ...,
                                    control = glsControl(tolerance = 1e-10, msTol = 1e-12)))
repeated <- list(
  us = of_gls(correlation = corSymm(form = ~ visit | child), weights = varIdent(form = ~ 1 | visit)),
  cs = of_gls(correlation = corCompSymm(form = ~ visit | child)),
  ar1 = of_gls(correlation = corAR1(form = ~ visit | child)),
  ar1_and_intercept = of_nlme(lme(distance ~ age + girl, children, ~ 1 | child,
                                  corAR1(form = ~ visit | child), method = "ML")))
write_json(c(random, repeated), "mixed_designs.json", digits = 10, auto_unbox = TRUE)
