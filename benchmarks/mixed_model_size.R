# Satterthwaite's and Kenward and Roger's p-values, for mixed_model_size.py:
#   Rscript mixed_model_size.R DESIGN OUTCOMES RANDOM CHECKED OUT
# The design's columns x1, x2, ... are the model matrix, and the last two are tested.
suppressMessages({library(lmerTest); library(pbkrtest)})
given <- commandArgs(trailingOnly = TRUE)
design <- read.csv(given[1])
outcomes <- as.matrix(read.csv(given[2], header = FALSE))
columns <- grep("^x", names(design), value = TRUE)
formula <- reformulate(c("0", columns, given[3]), "y")
tested <- diag(length(columns))[length(columns) - 0:1, ]
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")

results <- t(sapply(seq_len(nrow(outcomes)), function(row) {
  fit <- suppressWarnings(lmer(formula, cbind(design, y = outcomes[row, ]), control = control))
  both <- function(pvalue) c(pvalue(tested[1, , drop = FALSE]), pvalue(tested))
  satterthwaite <- both(function(rows) contestMD(fit, rows)[["Pr(>F)"]])
  if (row > as.integer(given[4])) return(c(satterthwaite, NA, NA))
  c(satterthwaite, both(function(rows) KRmodcomp(fit, rows)$stats$p.value))
}))
write.table(results, given[5], row.names = FALSE, col.names = FALSE, na = "nan")
