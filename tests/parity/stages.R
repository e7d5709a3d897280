# What goes into and comes out of each function of R's rqpd, on a few small models.
function(data, models, panels, seed, replicates, iterates) {
  for (name in getNamespaceExports("rqpd")) assign(name, getExportedValue("rqpd", name))

  # The arguments of every call that rqpd makes to quantreg's solver.
  solver_calls <- function(expression) {
    calls <- list()
    note <- function(a, y, tau, rhs) {
      A <- SparseM::as.matrix(a)
      at <- which(A != 0)
      calls[[length(calls) + 1]] <<- list(shape = dim(A), at = at, entries = A[at], y = c(y), tau = tau, rhs = c(rhs))
    }
    trace("rq.fit.sfn", bquote(.(note)(a, y, tau, rhs)), print = FALSE, where = asNamespace("rqpd"))
    on.exit(untrace("rq.fit.sfn", where = asNamespace("rqpd")))
    force(expression)
    calls
  }

  stages <- function(model) {
    options <- do.call(panel, model$panel)
    is_cre <- options$method == "cre"
    run <- function(control = NULL) rqpd(as.formula(model$formula), options, data, control = control)
    fit <- run()
    arrays <- if (is_cre) rqpd.fit.cre(fit$X, fit$Z, fit$y, options$taus, fit$control)
              else rqpd.fit.pfe(fit$X, fit$Z, fit$y, options$taus, options$tauw, options$lambda, fit$control)
    set.seed(seed)
    draws <- boot.rqpd(fit$ids, fit$X, fit$Z, fit$y, fit$panel, fit$control, R = replicates)
    set.seed(seed)
    summary <- summary.rqpd(fit, covariance = TRUE, R = replicates)
    slopes <- grep("[", names(fit$coef), fixed = TRUE)
    list(
      X = SparseM::as.matrix(fit$X), Z = SparseM::as.matrix(fit$Z), y = fit$y, ids = as.character(fit$ids),
      stacked = solver_calls(run()),
      iterates = t(sapply(iterates, function(k) run(quantreg::sfn.control(maxiter = k, warn.mesg = FALSE))$coef)),
      names = names(fit$coef), coef = coef.rqpd(fit), residuals = c(fit$residuals), rank = fit$rank,
      array_coef = c(arrays$coefficients), it = arrays$it, ierr = arrays$ierr, draws = draws,
      table = summary$coefficients, cov = summary$cov[slopes, slopes], rdf = summary$rdf,
      print = capture.output(if (is_cre) print.rqpd.cre(fit) else print.rqpd(fit)),
      print_summary = capture.output(if (is_cre) print.summary.rqpd.cre(summary) else print.summary.rqpd(summary))
    )
  }

  cre_columns <- function(method) {
    columns <- model.cre(~ x + z, model.frame(~ x + z, data), data$id, NULL, method)
    list(names = colnames(columns), values = as.matrix(columns))
  }

  list(
    versions = c(R.version.string, paste("rqpd", packageVersion("rqpd")), paste("quantreg", packageVersion("quantreg"))),
    panels = lapply(panels, function(arguments) do.call(panel, arguments)),
    control = quantreg::sfn.control()[c("small", "maxiter")],
    model_cre = list(m = cre_columns("m"), ad = cre_columns("ad")),
    models = lapply(models, stages)
  )
}
