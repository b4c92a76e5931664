# The R side of mixed_speed.py, which calls it as: Rscript mixed_speed.R FOLDER PART
# Each part prints its times in seconds, on one line.
suppressMessages({library(lme4); library(nlme)})
given <- commandArgs(trailingOnly = TRUE)
file_of <- function(name) file.path(given[1], paste0(name, ".csv"))
seconds <- function(work, rounds) {
  work()
  median(replicate(rounds, system.time(work())[["elapsed"]]))
}

parts <- list(
  data = function() {
    for (name in c("Exam", "ScotsSec"))
      write.csv(get(data(list = name, package = "mlmRev")), file_of(name), row.names = FALSE)
  },
  exam = function() {
    exam <- read.csv(file_of("Exam"))
    fit <- function(data) lmer(normexam ~ standLRT + sex + (standLRT | school), data)
    fitted <- fit(exam)
    larger <- read.csv(file_of("larger"))
    cat(seconds(function() fit(exam), 9),
        seconds(function() suppressMessages(confint(fitted, "standLRT")), 3),
        seconds(function() fit(larger), 3))
  },
  crossed = function() {
    pupils <- read.csv(file_of("ScotsSec"))
    cat(seconds(function() lmer(attain ~ verbal + sex + (1 | primary) + (1 | second), pupils), 3))
  },
  study = function() {
    design <- read.csv(file_of("clusters"))
    one <- function() {
      design$y <- rnorm(nrow(design)) + rnorm(9, sd = sqrt(0.5))[design$cluster + 1]
      fit <- suppressMessages(lmer(y ~ second + third + time + (1 | cluster), design))
      pbkrtest::KRmodcomp(fit, rbind(c(0, 1, 0, 0)))
    }
    set.seed(1)
    cat(seconds(function() replicate(20, one()), 3) / 20)
  },
  visits = function() {
    trial <- read.csv(file_of("trial"))
    cat(seconds(function() gls(y ~ baseline + arm * factor(visit), trial,
                               corSymm(form = ~ visit | id), varIdent(form = ~ 1 | visit)), 3))
  })
parts[[given[2]]]()
