# Writes mixed_models.json and five data files. Run it in this folder: Rscript mixed_models.R
suppressMessages({library(lme4); library(nlme); library(metafor); library(jsonlite)})

# The 95% profile limits of one coefficient, from the log-likelihood with it held by an offset.
limits <- function(held, top, estimate, se) {
  gap <- function(value) 2 * (top - held(value)) - qchisq(0.95, 1)
  c(uniroot(gap, estimate - c(4, 1) * se, tol = 1e-8)$root,
    uniroot(gap, estimate + c(1, 4) * se, tol = 1e-8)$root)
}
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), calc.derivs = FALSE)
of_lmer <- function(fit) list(
  loglik = as.numeric(logLik(fit)), beta = unname(fixef(fit)), se = unname(sqrt(diag(vcov(fit)))),
  G = unname(VarCorr(fit)[[1]][, ]), sigma2 = sigma(fit)^2)
ml <- function(formula, data) lmer(formula, data, REML = FALSE, control = tight)
loglik <- function(fit) as.numeric(logLik(fit))

formula <- Reaction ~ Days + (Days | Subject)
fit <- ml(formula, sleepstudy)
held <- function(b) loglik(ml(y ~ 1 + (Days | Subject), transform(sleepstudy, y = Reaction - b * Days)))
deviations <- confint(profile(fit, which = 1:4, signames = FALSE, delta = 0.05))
sleep <- list(
  ml = of_lmer(fit), reml = of_lmer(lmer(formula, sleepstudy, control = tight)),
  slope_limits = limits(held, loglik(fit), fixef(fit)[2], 1.5),
  correlation_limits = unname(deviations[2, ]), slope_sd_limits = unname(deviations[3, ]),
  sigma_limits = unname(deviations[4, ]))
write.csv(sleepstudy, "sleepstudy.csv", row.names = FALSE, quote = FALSE)

chicks <- as.data.frame(ChickWeight)
formula <- weight ~ Time + Time:Diet + (Time | Chick)
fit <- ml(formula, chicks)
held <- function(b) loglik(ml(y ~ Time + I(Time * (Diet == 3)) + I(Time * (Diet == 4)) + (Time | Chick),
                              transform(chicks, y = weight - b * Time * (Diet == 2))))
chick <- list(
  ml = of_lmer(fit), reml = of_lmer(lmer(formula, chicks, control = tight)),
  diet2_limits = limits(held, loglik(fit), fixef(fit)[3], sqrt(vcov(fit)[3, 3])),
  diets_w = 2 * (loglik(fit) - loglik(ml(weight ~ Time + (Time | Chick), chicks))))
write.csv(chicks, "chick_weight.csv", row.names = FALSE, quote = FALSE)

# Of every three children one misses the last visit, and of every five one misses the last two.
jaws <- transform(as.data.frame(Orthodont), visit = age / 2 - 3, child = rep(1:27, each = 4),
                  girl = as.integer(Sex == "Female"))
jaws <- subset(jaws, !(child %% 3 == 0 & visit == 4) & !(child %% 5 == 0 & visit > 2),
               c(child, girl, age, visit, distance))
unstructured <- function(formula, data, method) gls(
  formula, data, corSymm(form = ~ visit | child), varIdent(form = ~ 1 | visit), method = method,
  control = glsControl(tolerance = 1e-10, msTol = 1e-12, msMaxIter = 500))
of_gls <- function(fit) list(loglik = loglik(fit), beta = unname(coef(fit)),
                             se = unname(sqrt(diag(vcov(fit)))), G = unclass(getVarCov(fit)))
fit <- unstructured(distance ~ age + girl, jaws, "ML")
held <- function(b) loglik(unstructured(y ~ age, transform(jaws, y = distance - b * girl), "ML"))
dropout <- list(
  ml = of_gls(fit), reml = of_gls(unstructured(distance ~ age + girl, jaws, "REML")),
  girl_limits = limits(held, loglik(fit), coef(fit)[3], sqrt(vcov(fit)[3, 3])),
  fitted = as.numeric(fitted(fit)), residuals = as.numeric(residuals(fit, "normalized")))
write.csv(jaws, "orthodont_dropout.csv", row.names = FALSE, quote = FALSE)

write.csv(Orange, "orange.csv", row.names = FALSE, quote = FALSE)
write.csv(Theoph[c("Subject", "Time", "conc")], "theophylline.csv", row.names = FALSE, quote = FALSE)

bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = metadat::dat.bcg)
of_rma <- function(rows) {
  fit <- rma(yi, vi, data = bcg[rows, ], control = list(threshold = 1e-12, REMLf = FALSE, maxiter = 1000))
  list(y = as.numeric(bcg$yi[rows]), v = bcg$vi[rows], loglik = loglik(fit), mu = as.numeric(fit$beta),
       se = fit$se, tau2 = fit$tau2)
}
meta <- list(of_rma(1:13), of_rma(c(1, 2, 3, 4, 7, 10)))

versions <- sapply(c("lme4", "nlme", "metafor"), function(name) as.character(packageVersion(name)))
write_json(list(versions = as.list(versions), sleepstudy = sleep, chick_weight = chick,
                dropout = dropout, meta = meta),
           "mixed_models.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
