# What an R user would run: Rscript peers.R JOB SUBJECTS.csv [VISITS.csv]. Prints the numbers to compare.
suppressPackageStartupMessages({ library(data.table); library(survival) })
given <- commandArgs(trailingOnly = TRUE)
people <- fread(given[2])
on_six <- function(left, ...) reformulate(c(..., paste0("x", 1:6)), str2lang(left))

answer <- switch(given[1],
  coxph = coef(coxph(on_six("Surv(time, status == 1)", "a"), people)),

  crr = cmprsk::crr(people$time, people$status, as.matrix(people[, c("a", paste0("x", 1:6)), with = FALSE]))$coef,

  mets = {
    suppressPackageStartupMessages(library(mets))
    people <- setDF(people[, a := factor(a)])
    binregATE(on_six("Event(time, status)", "a"), people, cause = 1, time = 365,
              treat.model = on_six("a"), cens.model = ~ strata(a))$riskDR
  },

  riskRegression = {
    suppressPackageStartupMessages({ library(prodlim); library(riskRegression) })
    people <- setDF(people[, a := factor(a)])
    # ate() re-reads each fit's call, so the formulas are written into the calls.
    causes <- eval(bquote(CSC(.(on_six("Hist(time, status)", "a")), people)))
    treatment <- eval(bquote(glm(.(on_six("a")), binomial, people)))
    censoring <- eval(bquote(coxph(.(on_six("Surv(time, status == 0)", "a")), people, x = TRUE, y = TRUE)))
    ate(causes, treatment, censoring, data = people, times = 365, cause = 1, verbose = FALSE)$meanRisk$estimate
  },

  # Seconds for one replicate's three models in each arm, and nothing else: a floor for any R pipeline.
  fits = {
    months <- people[fread(given[3]), on = "id"]
    setorder(months, id, at)
    months[, `:=`(month = at + 1, next_tc = shift(tc, type = "lead")), by = id]
    months[, `:=`(event = month == time & status == 1, lost = month == time & status == 0)]
    terms <- c("splines::ns(month, 3)", "tc", paste0("x", 1:11))
    arms <- split(months, by = "arm")
    system.time(for (arm in arms) {
      glm(reformulate(terms, "event"), binomial, arm)
      glm(reformulate(terms, "lost"), binomial, arm[!event & month < 60])
      lm(reformulate(terms, "next_tc"), arm)
    })[["elapsed"]]
  })
cat(sprintf("%.12g", answer), "\n")
