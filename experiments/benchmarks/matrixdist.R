# Times one fit by matrixdist: Rscript matrixdist.R JOB DATA.csv
# The last line of the output has the seconds and the log-likelihood.

suppressMessages(library(matrixdist))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
set.seed(1)

jobs <- list(
  pareto = function() {
    start <- iph(ph(structure = "general", dimension = 3), gfun = "pareto", gfun_pars = 1)
    fit(start, data$x, stepsEM = 300)@fit$logLik
  },
  reg = function() {
    start <- iph(ph(structure = "coxian", dimension = 2), gfun = "weibull", gfun_pars = 1)
    died <- data$died == 1
    X <- as.matrix(data[order(!died), -(1:2)])
    # Its steps shrink with the unit, so it gets the times in hundreds of days.
    x <- data$x / 100
    reg(start, x[died], rcen = x[!died], X = X, stepsEM = 500)@fit$logLik - sum(died) * log(100)
  },
  moe = function() {
    data <- data[order(data$died == 0), ]
    died <- data$died == 1
    data$x <- data$x / 100
    start <- ph(structure = "general", dimension = 3)
    found <- MoE(start, x ~ ., data[, -2], delta = data$died, stepsEM = 1000)
    rows <- sapply(seq_len(nrow(data)), function(i) {
      law <- ph(alpha = found$alpha[i, ], S = found$S)
      if (died[i]) dens(law, data$x[i]) / 100 else cdf(law, data$x[i], lower.tail = FALSE)
    })
    sum(log(rows))
  }
)
seconds <- system.time(value <- jobs[[arguments[1]]]())[["elapsed"]]
cat("\n", seconds, format(value, digits = 12), "\n")
