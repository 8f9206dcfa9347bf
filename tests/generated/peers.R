# Called by peers.py with a folder. It evaluates each call in calls.json on the data that goes with
# it, as `rows`, and writes the terms' estimates and standard errors to results.json.
suppressMessages({library(fixest); library(did); library(DRDID); library(plm)})
setFixest_notes(FALSE)
setFixest_nthreads(1)
setFixest_estimation(fixef.tol = 1e-10, fixef.iter = 1e5)

terms <- function(names, estimate, std_error) {
  data.frame(term = names, estimate = unname(estimate), std_error = unname(std_error))
}

from_fixest <- function(fit) {
  table <- coeftable(fit)
  terms(rownames(table), table[, 1], table[, 2])
}

from_did <- function(cells, type, ...) {
  if (type == "cells") {
    return(terms(sprintf("cohort=%d:time=%d", cells$group, cells$t), cells$att, cells$se))
  }
  found <- aggte(cells, type, na.rm = TRUE, bstrap = FALSE, cband = FALSE, ...)
  if (type == "simple") return(terms("effect", found$overall.att, found$overall.se))
  prefix <- c(dynamic = "event_time=", group = "cohort=", calendar = "time=")[[type]]
  terms(paste0(prefix, found$egt), found$att.egt, found$se.egt)
}

from_drdid <- function(fit) terms("effect", fit$ATT, fit$se)

from_plm <- function(fit, ...) terms(names(coef(fit)), coef(fit), sqrt(diag(vcovHC(fit, ...))))

folder <- commandArgs(TRUE)[1]
calls <- jsonlite::read_json(file.path(folder, "calls.json"))
results <- lapply(calls, function(call) {
  rows <- read.csv(file.path(folder, call$data))
  tryCatch(
    suppressMessages(suppressWarnings(eval(parse(text = call$code)))),
    error = conditionMessage
  )
})
packages <- c("fixest", "did", "DRDID", "plm")
versions <- sapply(packages, function(p) as.character(packageVersion(p)), simplify = FALSE)
jsonlite::write_json(
  list(versions = versions, results = results), file.path(folder, "results.json"),
  digits = NA, auto_unbox = TRUE, na = "null"
)
