# From a formula and raw variables to a design, by R's own parser, model.frame and model.matrix.

OPERATORS <- c("(", "+", "-", "*", "/", "^", ":", "%%", "%/%", "%in%", "!", "&", "|", "$",
               "<", ">", "<=", ">=", "==", "!=")

# The template holds placeholders. Names and strings enter after parsing, so they are never read as code.
read_formula <- function(formula) {
  symbols <- lapply(formula$names, function(path) {
    if (length(path) == 1) as.name(path) else call("$", as.name(path[1]), as.name(path[2]))
  })
  do.call(substitute, list(str2lang(formula$template), c(symbols, formula$strings)))
}

is_call_of <- function(e, operator) is.call(e) && identical(e[[1]], as.name(operator))
unwrapped <- function(e) if (is_call_of(e, "(")) unwrapped(e[[2]]) else e
operands <- function(e, operator) if (is_call_of(e, operator)) c(operands(e[[2]], operator), e[[3]]) else list(e)
label <- function(e) deparse1(e, backtick = TRUE)

# The variables, above the functions that the formula may call and nothing else.
formula_scope <- function(request) {
  functions <- list2env(mget(c(OPERATORS, "list"), baseenv()), parent = emptyenv())
  for (name in setdiff(request$formula$functions, "lead")) {
    functions[[name]] <- get(name, asNamespace("splines"), mode = "function")
  }
  functions$`::` <- function(package, name) functions[[as.character(substitute(name))]]
  functions$relevel <- function(x, ...) relevel(as.factor(x), ...)
  functions$poly <- function(x, ...) {
    known <- which(is.finite(x))
    poly(x[known], ...)[match(seq_along(x), known), , drop = FALSE]
  }
  variables <- lapply(request$variables, function(v) if (is.data.frame(v)) as.matrix(v) else v)
  list2env(variables, parent = functions)
}

offer_lags <- function(functions, ids, periods) {
  key <- function(when) ifelse(is.na(ids) | is.na(when), NA, sprintf("%d %.0f", as.integer(ids), when))
  earlier <- function(x, k = 1) {
    rows <- match(key(periods - k), key(periods), incomparables = NA)
    if (is.matrix(x)) x[rows, , drop = FALSE] else x[rows]
  }
  functions$lag <- earlier
  functions$lead <- function(x, n = 1) earlier(x, -n)
  functions$diff <- function(x, lag = 1) x - earlier(x, lag)
}

as_grouping <- function(values) {
  grouping <- as.factor(values)
  factor(grouping, levels(grouping)[nzchar(trimws(levels(grouping)))], ordered = FALSE)
}

frame_of <- function(formula, scope) {
  model.frame(structure(formula, class = "formula", .Environment = scope), scope, na.action = na.pass)
}

on_rows <- function(frame, rows) {
  frame <- frame[rows, , drop = FALSE]
  for (j in seq_along(frame)) if (is.character(frame[[j]]) || is.factor(frame[[j]])) frame[[j]] <- factor(frame[[j]])
  frame
}

# With `absorbed`, something else stands for the intercept: factors are coded as if there were one.
columns_of <- function(frame, contrasts, absorbed) {
  if (absorbed) attr(attr(frame, "terms"), "intercept") <- 1L
  own <- contrasts[names(contrasts) %in% names(frame)]
  X <- model.matrix(terms(frame), frame, if (length(own)) own)
  X[, !absorbed | attr(X, "assign") > 0, drop = FALSE]
}

has_constant <- function(frame, contrasts) {
  attr(attr(frame, "terms"), "intercept") <- 0L
  X <- columns_of(frame, contrasts, FALSE)
  ncol(X) > 0 && all(abs(qr.resid(qr(X), rep(1, nrow(X)))) < 1e-10)
}

correlated_columns <- function(Z, ids, weights, method) {
  unit <- as.integer(ids)
  prefixed <- function(values, prefix) `colnames<-`(values[unit, , drop = FALSE], paste0(prefix, ".", colnames(Z)))
  if (method == "m") return(prefixed(rowsum(Z * weights, unit) / c(rowsum(weights, unit)), "m"))
  period <- sequence(tabulate(unit))
  do.call(cbind, lapply(unique(period), function(t) prefixed(Z[period == t, , drop = FALSE], paste0("ad", t))))
}

dummies_of <- function(grouping, name) {
  `colnames<-`(outer(as.integer(grouping), seq_len(nlevels(grouping)), "==") + 0, paste0(name, levels(grouping)))[, -1, drop = FALSE]
}

# Every variable on all rows, and the complete rows in the order of units and periods.
read_sample <- function(request) {
  formula <- read_formula(request$formula)
  parts <- operands(unwrapped(formula[[3]]), "|")
  scope <- formula_scope(request)
  has_id <- length(parts) > 1  # without one, each row is its own unit
  keys <- if (has_id) lapply(operands(unwrapped(parts[[2]]), "+"), unwrapped) else list(quote(row))
  ids <- as_grouping(if (has_id) eval(keys[[1]], scope) else seq_along(request$eligible))
  offer_lags(parent.env(scope), ids, request$periods)
  groupings <- setNames(c(list(ids), lapply(keys[-1], function(e) as_grouping(eval(e, scope)))), sapply(keys, label))
  frames <- lapply(parts[-2], function(part) frame_of(call("~", formula[[2]], part), scope))
  weights <- if (is.null(request$weights)) rep(1, length(ids)) else as.numeric(request$weights)
  periods <- if (is.null(request$periods)) seq_along(ids) else request$periods
  complete <- do.call(complete.cases, unname(c(frames, groupings, list(weights, periods)))) & weights > 0
  rows <- which(complete & request$eligible)
  rows <- rows[order(ids[rows], periods[rows])]
  list(rows = rows, frames = lapply(frames, on_rows, rows), weights = weights[rows],
       groupings = lapply(groupings, function(g) factor(g[rows])))
}

build_design <- function(request) {
  design <- read_sample(request)
  panel <- request$panel
  main <- design$frames[[1]]
  design$contrasts <- lapply(request$contrasts, function(choice) if (is.data.frame(choice)) as.matrix(choice) else choice)
  design$ids <- design$groupings[[1]]
  design$y <- as.numeric(main[[1]]) - if (is.null(model.offset(main))) 0 else model.offset(main)
  unpenalized <- panel$method == "pfe" && panel$lambda == 0
  # Without an intercept R keeps every level of a factor, and those levels add up to one.
  X <- columns_of(main, design$contrasts, unpenalized)
  spans_one <- length(design$groupings) > 1 || (unpenalized && has_constant(main, design$contrasts))
  design$free_intercepts <- unpenalized && panel$joint && length(panel$taus) > 1 &&
    (spans_one || (panel$tau_intercepts && attr(terms(main), "intercept") == 1))
  if (design$free_intercepts) X <- cbind(`(Intercept)` = 1, X)
  if (panel$method == "cre") {
    Z <- columns_of(design$frames[[2]], design$contrasts, TRUE)
    X <- cbind(X, correlated_columns(Z, design$ids, design$weights, panel$cre))
  }
  for (name in names(design$groupings)[-1]) X <- cbind(X, dummies_of(design$groupings[[name]], name))
  design$absorbed <- colnames(X) %in% unlist(request$absorbed)
  design$X <- X[, !design$absorbed, drop = FALSE]
  design
}

coefficient_names <- function(design, panel) {
  by_tau <- function(names) paste0(names, "[", rep(panel$taus, each = length(names)), "]", recycle0 = TRUE)
  effects <- if (panel$method == "pfe") paste0(names(design$groupings)[1], levels(design$ids))
  c(by_tau(colnames(design$X)), if (panel$joint || length(panel$taus) == 1) effects else by_tau(effects))
}
