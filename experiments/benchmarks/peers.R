# Times one job of one R package: Rscript peers.R JOB PHASES FOLDER
# The folder holds the inputs as raw doubles, and receives the seconds and then the answers.

arguments <- commandArgs(trailingOnly = TRUE)
p <- as.integer(arguments[2])
path <- function(name) file.path(arguments[3], name)
input <- function(name) readBin(path(name), "double", file.size(path(name)) / 8)
starts <- function() matrix(input("pi"), ncol = p, byrow = TRUE)
rates <- function() aperm(array(input("T"), c(p, p, nrow(starts()))), c(2, 1, 3))

# The median time over half a second of calls, divided by the repeats within one, and then the answer.
timed <- function(job, repeats = 1) {
  times <- c()
  while (sum(times) < 0.5) {
    start <- Sys.time()
    answer <- job()
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }
  c(median(times) / repeats, answer)
}

mapfit_model <- function() {
  Q <- rates()[, , 1]
  mapfit::ph(alpha = starts()[1, ], Q = Q, xi = -rowSums(Q))
}

ruin_curves <- function(wait, par.wait) {
  alpha <- starts()
  Q <- rates()
  capitals <- input("x")
  timed(function() {
    sapply(seq_len(nrow(alpha)), function(i) {
      claims <- list(prob = alpha[i, ], rates = Q[, , i])
      actuar::ruin("phase-type", claims, wait, par.wait)(capitals)
    })
  })
}

jobs <- list(
  density = function() {
    model <- mapfit_model()
    x <- input("x")
    timed(function() mapfit::dphase(x, model))
  },
  em = function() {
    data <- mapfit::data.frame.phase.time(x = input("x"))
    options <- modifyList(mapfit::emoptions(), list(maxiter = 10, reltol = 0))
    timed(function() {
      model <- mapfit_model()  # anew, because the steps overwrite it
      suppressMessages(suppressWarnings(model$emfit(data, options)))$alpha
    }, repeats = 10)
  },
  poisson = function() ruin_curves("exponential", list(rate = 0.8)),
  erlang = function() ruin_curves("Erlang", list(shape = 3, rate = 2.4)),
  total = function() {
    masses <- matrix(input("x"), ncol = p)
    timed(function() {
      apply(masses, 2, function(claims) {
        total <- suppressWarnings(actuar::aggregateDist(
          "recursive", model.freq = "poisson", model.sev = claims, lambda = 197,
          x.scale = 0.01, tol = 0.004, maxit = length(claims)
        ))
        quantile(total, 0.995)
      })
    })
  },
  gibbs = function() {
    x <- input("x")
    names <- outer(1:(p + 1), 1:(p + 1), function(i, j) sprintf("r%02d%02d", i, j))
    diag(names) <- "0"
    names[p + 1, ] <- "0"
    free <- names[names != "0"]
    ones <- setNames(as.list(rep(1, length(free))), free)
    set.seed(1)
    timed(function() {
      draws <- PhaseType::phtMCMC2(x, names, c(1, rep(0, p - 1)), ones, ones, 1000, silent = TRUE)
      t(draws$samples[, sort(free)])
    }, repeats = 1000)
  },
  refits = function() {
    samples <- matrix(input("x"), nrow = 500)
    timed(function() {
      apply(samples, 2, function(x) {
        suppressWarnings(mapfit::phfit.point(mapfit_model(), x, initialize = FALSE))$llf
      })
    })
  },
  arrivals = function() {
    x <- input("x")
    set.seed(1)
    timed(function() suppressWarnings(mapfit::mapfit.point(mapfit::map(p), cumsum(x)))$llf)
  },
  fit = function() {
    x <- input("x")
    set.seed(1)
    timed(function() {
      models <- list(mapfit::ph(p), mapfit::cf1(p))
      max(sapply(models, function(m) suppressWarnings(mapfit::phfit.point(m, x))$llf))
    })
  }
)
writeBin(as.double(jobs[[arguments[1]]]()), path("result"))
