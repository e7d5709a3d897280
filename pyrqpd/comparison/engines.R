# Two ways to solve one problem. Each takes the design and a panel whose quantiles share their effects, or
# that has one quantile, and returns the coefficients with the solver's `it` and `ierr`.

sparse_entries <- function(design, panel) {
  n <- nrow(design$X); p <- ncol(design$X); K <- length(panel$taus)
  filled <- which(design$X != 0, arr.ind = TRUE)
  blocks <- lapply(seq_len(K), function(k) {
    cells <- cbind(filled[, 1], filled[, 2] + (k - 1) * p, design$X[filled])
    if (panel$method == "pfe") cells <- rbind(cells, cbind(seq_len(n), K * p + as.integer(design$ids), 1))
    cbind(cells[, 1] + (k - 1) * n, cells[, 2], cells[, 3] * panel$tauw[k] * design$weights[cells[, 1]])
  })
  units <- seq_len(penalty_rows(design, panel))
  rbind(do.call(rbind, blocks), if (length(units)) cbind(K * n + units, K * p + units, panel$lambda))
}

penalty_rows <- function(design, panel) if (panel$method == "pfe" && panel$lambda > 0) nlevels(design$ids) else 0

as_csr <- function(A) {
  rows <- Matrix::t(A)
  methods::new(methods::getClass("matrix.csr", where = asNamespace("SparseM")),
               ra = rows@x, ja = rows@i + 1L, ia = rows@p + 1L, dimension = dim(A))
}

by_quantreg <- function(design, panel, control) {
  cells <- sparse_entries(design, panel)
  extra <- penalty_rows(design, panel)
  y <- c(outer(design$y * design$weights, panel$tauw), numeric(extra))
  tau <- c(rep(panel$taus, each = length(design$y)), rep(0.5, extra))
  A <- Matrix::sparseMatrix(cells[, 1], cells[, 2], x = cells[, 3])
  # Only differences between free intercepts exist, so the first is held at zero.
  solved <- seq_len(ncol(A)) > design$free_intercepts
  # quantreg's test for a vanishing pivot is absolute. Powers of two rescale without rounding.
  size <- 2^round(log2(Matrix::colSums(abs(A)) / Matrix::colSums(A != 0)))[solved]
  A <- A[, solved, drop = FALSE] %*% Matrix::Diagonal(x = 1 / size)
  start <- if (panel$method == "pfe") 0.5 else panel$taus
  fit <- quantreg::rq.fit.sfn(as_csr(A), y, start, as.numeric(Matrix::crossprod(A, 1 - tau)), control)
  b <- replace(numeric(length(solved)), solved, c(fit$coefficients) / size)
  list(b = if (design$free_intercepts) centre_intercepts(b, ncol(design$X), panel$tauw) else b, it = fit$it, ierr = fit$ierr)
}

centre_intercepts <- function(b, p, tauw) {
  intercepts <- 1 + p * (seq_along(tauw) - 1)
  level <- sum(tauw * b[intercepts])
  b - level * (seq_along(b) %in% intercepts) + level * (seq_along(b) > p * length(tauw))
}

# Why rqpd is known not to fit this model rightly, or NULL.
rqpd_obstacle <- function(design, panel) {
  has_factor <- function(frame) any(vapply(frame[-1], function(v) is.factor(v) || is.logical(v), NA))
  if (panel$method == "pooled") return("rqpd has no pooled estimator")
  if (any(design$absorbed)) return("rqpd keeps the columns that the fixed effects absorb")
  if (any(design$weights != 1)) return("rqpd takes no observation weights")
  if (length(design$groupings) > 1) return("rqpd takes no second factor after the id")
  if (!is.null(model.offset(design$frames[[1]]))) return("rqpd ignores offsets")
  if (design$free_intercepts) return("rqpd cannot keep the quantiles' intercepts at lambda = 0")
  if (panel$method == "cre" && has_factor(design$frames[[2]])) return("rqpd keeps every level of a factor among the CRE variables")
  if (panel$method == "pfe" && panel$lambda == 0 && has_factor(design$frames[[1]])) return("rqpd keeps every level of a factor at lambda = 0")
  NULL
}

# The terms as they were written, over plain names for the frame's variables. Those were evaluated on all
# rows, as poly() and lag() must be, before rows were dropped and sorted for rqpd.
renamed_terms <- function(frame, names) {
  variables <- as.list(attr(terms(frame), "variables"))[-1]
  rename <- function(e) {
    j <- Position(function(variable) identical(variable, e), variables)
    if (!is.na(j)) as.name(names[j]) else if (is.call(e)) as.call(c(e[[1]], lapply(e[-1], rename))) else e
  }
  rename(terms(frame)[[3]])
}

rqpd_arguments <- function(design, panel) {
  original <- unique(unlist(lapply(design$frames, names)))
  plain <- function(names) paste0("v", match(names, original), "_", recycle0 = TRUE)
  data <- data.frame(id = if (panel$method == "pfe") design$ids else as.integer(design$ids))
  for (frame in design$frames) for (name in names(frame)) data[[plain(name)]] <- frame[[name]]
  data$v1_ <- design$y
  parts <- lapply(design$frames, function(frame) renamed_terms(frame, plain(names(frame))))
  right <- Reduce(function(a, b) call("|", a, b), append(parts, quote(id), 1))
  contrasts <- if (length(design$contrasts)) setNames(design$contrasts, plain(names(design$contrasts)))
  list(formula = eval(call("~", quote(v1_), right)), data = data, contrasts = contrasts)
}

by_rqpd <- function(design, panel, control) {
  given <- rqpd_arguments(design, panel)
  options <- rqpd::panel(panel$method, panel$taus, panel$tauw, panel$lambda, panel$cre)
  fit <- do.call(rqpd::rqpd, c(given, list(panel = options, control = control)))
  used <- cbind(SparseM::as.matrix(fit$X), if (panel$method == "cre") SparseM::as.matrix(fit$Z))
  # model.matrix names the columns, since rqpd has `m.1` and `1` for some. That needs them to be the same,
  # which they are not where rqpd miscodes an interaction with a factor under other than treatment contrasts.
  same <- identical(dim(used), dim(design$X)) &&
    all(abs(used - design$X) <= 1e-12 * rep(apply(abs(design$X), 2, max), each = nrow(used)))
  if (!same) stop("its columns are not those of model.matrix")
  # The fit does not keep the solver's status.
  status <- if (panel$method == "cre") rqpd::rqpd.fit.cre(fit$X, fit$Z, fit$y, panel$taus, fit$control)
            else rqpd::rqpd.fit.pfe(fit$X, fit$Z, fit$y, panel$taus, panel$tauw, panel$lambda, fit$control)
  list(b = unname(fit$coef), it = status$it, ierr = status$ierr)
}
