# Kenward and Roger's tests for mixed_model_size.py: Rscript mixed_model_size.R DESIGN OUTCOMES OUT
suppressMessages({library(lme4); library(pbkrtest)})
files <- commandArgs(trailingOnly = TRUE)
design <- read.csv(files[1])
outcomes <- as.matrix(read.csv(files[2], header = FALSE))
arms <- rbind(c(0, 1, 0, 0), c(0, 0, 1, 0))

started <- proc.time()
results <- t(apply(outcomes, 1, function(y) {
  fit <- suppressMessages(lmer(y ~ second + third + time + (1 | cluster), cbind(design, y = y)))
  pvalue <- function(rows) KRmodcomp(fit, arms[rows, , drop = FALSE])$stats$p.value
  c(sign(fixef(fit)[[2]]) * qnorm(pvalue(1) / 2, lower.tail = FALSE), pvalue(1:2))
}))
write.table(results, files[3], row.names = FALSE, col.names = FALSE)
cat(sum((proc.time() - started)[1:2]))
