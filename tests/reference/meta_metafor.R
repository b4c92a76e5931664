# Writes meta_metafor.json: Rscript tests/reference/meta_metafor.R > tests/reference/meta_metafor.json
suppressMessages(library(metafor))

json <- function(x) {
  if (is.list(x)) {
    return(paste0("{", paste0('"', names(x), '": ', sapply(x, json), collapse = ",\n"), "}"))
  }
  cells <- if (is.numeric(x)) sprintf("%.15g", x) else paste0('"', x, '"')
  cells[is.na(x)] <- "null"
  if (length(x) == 1) cells else paste0("[", paste(cells, collapse = ", "), "]")
}

tight <- list(threshold = 1e-13, maxiter = 10000)
univariate <- function(mods, data) {
  ml <- rma(yi, vi, mods = mods, data = data, method = "ML", control = tight)
  moments <- function(test) {
    fit <- rma(yi, vi, mods = mods, data = data, method = "DL", test = test)
    list(estimate = c(fit$beta), se = fit$se, pvalue = fit$pval, lower = fit$ci.lb, upper = fit$ci.ub)
  }
  dl <- rma(yi, vi, mods = mods, data = data, method = "DL")
  limits <- confint(ml, type = "PL", control = list(tol = 1e-12))$random["tau^2", ]
  list(beta = c(ml$beta), se = ml$se, tau2 = ml$tau2, tau2_se = ml$se.tau2, loglik = c(logLik(ml)),
       tau2_limits = unname(limits[2:3]), dl = moments("z"), hksj = moments("knha"),
       heterogeneity = list(Q = dl$QE, pvalue = dl$QEp, I2 = dl$I2, tau2_dl = dl$tau2))
}
bcg <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
bcg$random <- ifelse(bcg$alloc == "random", "yes", "no")

counts <- list(x1 = c(4, 0, 0, 12, 7), n1 = c(30, 25, 18, 12, 40),
               x2 = c(9, 5, 0, 8, 11), n2 = c(31, 24, 20, 13, 38))
effects <- function(measure, ...) {
  made <- with(counts, if (measure %in% c("IRR", "IRD")) {
    escalc(measure, x1i = x1, t1i = n1, x2i = x2, t2i = n2, ...)
  } else {
    escalc(measure, ai = x1, n1i = n1, ci = x2, n2i = n2, ...)
  })
  list(y = c(made$yi), v = made$vi)
}

# y is studies by outcomes, and covariance(i) the within-study matrix.
multivariate <- function(y, covariance, struct = "UN") {
  long <- data.frame(study = c(t(row(y))), outcome = factor(c(t(col(y)))), yi = c(t(y)))
  V <- bldiag(lapply(seq_len(nrow(y)), covariance))
  kept <- !is.na(long$yi)
  fit <- rma.mv(yi, V[kept, kept], mods = ~ outcome - 1, random = ~ outcome | study,
                struct = struct, data = long[kept, ], method = "ML")
  list(beta = c(fit$beta), se = fit$se, tau2 = fit$tau2, rho = fit$rho, loglik = c(logLik(fit)),
       Q = fit$QE, tau2_limits = unname(confint(fit, tau2 = 1, control = list(tol = 1e-9))$random[1, 2:3]))
}
pd <- dat.berkey1998[dat.berkey1998$outcome == "PD", ]
al <- dat.berkey1998[dat.berkey1998$outcome == "AL", ]
within <- function(i) matrix(c(pd$v1i[i], pd$v2i[i], al$v1i[i], al$v2i[i]), 2)
both <- cbind(pd$yi, al$yi)
gaps <- both
gaps[2, 1] <- gaps[5, 2] <- NA

cat(json(list(
  origin = paste("metafor", packageVersion("metafor"), "by meta_metafor.R. The data are Colditz et al.",
                 "(1994) and Berkey et al. (1998), from the R package metadat; the counts are invented."),
  bcg = list(data = list(y = c(bcg$yi), v = bcg$vi, ablat = bcg$ablat, year = bcg$year, alloc = bcg$alloc),
             mean = univariate(~ 1, bcg), ablat = univariate(~ ablat, bcg),
             random = univariate(~ random, bcg), crossed = univariate(~ random * ablat, bcg)),
  counts = c(counts, list(RR = effects("RR"), OR = effects("OR"), IRR = effects("IRR"),
                          RD = effects("RD", add = 0), RD_raised = effects("RD"),
                          IRD = effects("IRD", add = 0), IRD_raised = effects("IRD"))),
  berkey = list(data = list(PD = pd$yi, AL = al$yi, v1 = pd$v1i, v2 = al$v2i, c12 = pd$v2i),
                complete = multivariate(both, within), gaps = multivariate(gaps, within),
                diagonal = multivariate(gaps, within, "DIAG"))
)), "\n")
