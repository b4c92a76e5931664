# Writes kenward_roger.json. Run it in this folder: Rscript kenward_roger.R
suppressMessages({library(lme4); library(pbkrtest); library(jsonlite)})
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12), check.conv.singular = "ignore")

sizes <- c(2, 3, 10, 2, 4, 7, 3, 5, 8)
cluster <- rep(1:9, sizes)
X <- model.matrix(~ factor((cluster - 1) %/% 3) + sequence(sizes))
tested <- list(diag(4)[2, , drop = FALSE], rbind(c(0, 1, -1, 2)), diag(4)[2:3, ], diag(4)[2:4, ])

case <- function(seed, sd) {
  set.seed(seed)
  y <- round(rnorm(9, sd = sd)[cluster] + rnorm(length(cluster)) + X[, 2], 3)
  fit <- lmer(y ~ 0 + X + (1 | cluster), control = tight)
  test <- function(L) with(KRmodcomp(fit, L)$stats, list(L = L, F = Fstat, df = ddf, p = p.value))
  list(y = y, tau2 = VarCorr(fit)$cluster[1], loglik = as.numeric(logLik(fit)),
       se = sqrt(diag(as.matrix(vcovAdj(fit)))), tests = lapply(tested, test))
}
write_json(list(cluster = cluster, X = unname(X[, ]), cases = list(case(1, 1), case(4, 0))),
           "kenward_roger.json", digits = 12, auto_unbox = TRUE)
