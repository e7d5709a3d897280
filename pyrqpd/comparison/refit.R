# Fit a request, and evaluate objectives. `refit` is the entry point.

SMALL <- 1e-6

objective <- function(design, panel, b) {
  slopes <- seq_along(b) <= ncol(design$X) * length(panel$taus)
  effects <- b[!slopes]
  e <- design$y - design$X %*% matrix(b[slopes], ncol = length(panel$taus))
  if (length(effects)) e <- e - effects[as.integer(design$ids)]
  loss <- e * (rep(panel$taus, each = nrow(e)) - (e < 0)) * design$weights
  sum(colSums(loss) * panel$tauw) + panel$lambda / 2 * sum(abs(effects))
}

# Each problem's panel, and the positions of its coefficients among all.
problems_of <- function(design, panel) {
  p <- ncol(design$X); K <- length(panel$taus)
  N <- if (panel$method == "pfe") nlevels(design$ids) else 0
  if (N && panel$joint) return(list(list(panel = panel, at = seq_len(K * p + N))))
  lapply(seq_len(K), function(k) list(
    panel = modifyList(panel, list(taus = panel$taus[k], tauw = 1)),
    at = c((k - 1) * p + seq_len(p), K * p + (k - 1) * N + seq_len(N))
  ))
}

# Start with more room than the entries of A'A, for less would crash R, and enlarge it on demand.
with_workspace <- function(engine, design, panel, control) {
  slopes <- ncol(design$X) * length(panel$taus)
  units <- if (panel$method == "pfe") nlevels(design$ids) else 0
  room <- 2 * slopes * (slopes + 2 * units) + 10 * (slopes + units)
  repeat {
    control[c("tmpmax", "nnzlmax", "nsubmax")] <- min(room, .Machine$integer.max)
    fit <- tryCatch(engine(design, panel, control), error = identity)
    failed <- inherits(fit, "error")
    cramped <- if (failed) grepl("tmpmax|nnzlmax|nsubmax", conditionMessage(fit)) else fit$ierr %in% c(5, 6, 9, 11)
    if (!cramped || room > 4 * (slopes + units)^2) return(if (failed) stop(fit) else fit)
    room <- 4 * room
  }
}

# R stops at an absolute gap, which suits objectives from 10 to 1e8. Others are brought into that range.
solve_problem <- function(engine, design, panel, maxiter) {
  least <- 1e-9 * sum(abs(design$y) * design$weights)
  scale_for <- function(value) if (value >= 10 && value <= 1e8) 1 else 2^round(log2(max(value, least) / 100))
  attempt <- function(scale, small) {
    scaled <- replace(design, "y", list(design$y / scale))
    fit <- with_workspace(engine, scaled, panel, list(small = small, maxiter = maxiter, warn.mesg = FALSE))
    fit$b <- fit$b * scale
    c(fit, list(scale = scale, small = small, value = objective(design, panel, fit$b)))
  }
  fit <- attempt(scale_for(sum(abs(design$y - median(design$y)) * design$weights) / 2), SMALL)
  if (is.finite(fit$value) && fit$value < 10 * fit$scale) fit <- attempt(scale_for(fit$value), SMALL)
  # Just short of a flat optimum a pivot can vanish, which a slightly wider gap avoids.
  while (fit$ierr == 17 && isTRUE(10 * fit$small * fit$scale <= 1e-7 * fit$value)) fit <- attempt(fit$scale, 10 * fit$small)
  c(fit, list(converged = fit$ierr == 0 && fit$it <= maxiter && is.finite(fit$value)))
}

solve_all <- function(engine, design, problems, maxiter) {
  fits <- lapply(problems, function(problem) solve_problem(engine, design, problem$panel, maxiter))
  each <- function(field) unlist(lapply(fits, `[[`, field))
  list(coef = each("b")[order(unlist(lapply(problems, `[[`, "at")))], objective = sum(each("value")),
       it = max(each("it")), converged = all(each("converged")),
       gap = sum(each("small") * each("scale")), rescaled = any(each("scale") != 1))
}

# rqpd's solution, or why there is none.
try_rqpd <- function(design, problems, request) {
  obstacle <- rqpd_obstacle(design, request$panel)
  if (!is.null(obstacle)) return(obstacle)
  tryCatch({
    found <- solve_all(by_rqpd, design, problems, request$maxiter)
    if (found$converged) found else "rqpd did not converge"
  }, error = function(e) sprintf("rqpd failed on this model (%s)", trimws(conditionMessage(e))))
}

sorts_otherwise <- function(values) {
  is.character(values) && !identical(sort(unique(values)), sort(unique(values), method = "radix"))
}

refit <- function(request, candidate) {
  reordered <- as.character(names(Filter(sorts_otherwise, request$variables)))
  collation <- Sys.getlocale("LC_COLLATE")
  settings <- options(contrasts = c("contr.treatment", "contr.poly"), scipen = 0, OutDec = ".")
  on.exit({ options(settings); Sys.setlocale("LC_COLLATE", collation) })
  Sys.setlocale("LC_COLLATE", "C")

  design <- build_design(request)
  problems <- problems_of(design, request$panel)
  found <- if (request$engine != "quantreg") try_rqpd(design, problems, request)
  obstacle <- if (is.character(found)) found
  if (!is.null(obstacle) && request$engine == "rqpd") return(list(obstacle = obstacle))
  if (!is.list(found)) found <- solve_all(by_quantreg, design, problems, request$maxiter)
  names <- coefficient_names(design, request$panel)
  value_of <- function(problem) objective(design, problem$panel, candidate[problem$at])
  c(found, list(
    names = names, rows = sort(design$rows), obstacle = obstacle, reordered = reordered,
    candidate = if (length(candidate) == length(names)) sum(sapply(problems, value_of)) else NaN
  ))
}
