# A simulated trial with deaths and no ties: Ghosh-Lin regression, a gamma frailty and a Cox model.
# Run from the repository root: Rscript tests/data/recreg.R   (needs survival, mets and jsonlite)
library(mets)
set.seed(17)
d <- do.call(rbind, lapply(1:150, function(id) {
  arm <- id %% 2; x <- round(rnorm(1), 3); frailty <- rgamma(1, 1.5, 1.5)
  ends <- c(rexp(1, 0.35 * frailty * exp(0.3 * arm)), runif(1, 0.3, 2 + arm))
  count <- rpois(1, 1.5 * frailty * exp(0.4 * x - 0.4 * arm) * min(ends))
  stop <- round(c(sort(runif(count, 0, min(ends))), min(ends)), 9)
  data.frame(id, arm, x, start = c(0, head(stop, -1)), stop, status = c(rep(1, count), 2 * (ends[1] < ends[2])))
}))
write.csv(d, "tests/data/recreg.csv", row.names = FALSE)

marginal <- function(...) {
  fit <- recreg(Event(start, stop, status) ~ arm + x + cluster(id), d, cause = 1, death.code = 2, ...)
  list(coef = unname(fit$coef), se = unname(fit$se.coef))
}
control <- coxph.control(eps = 1e-11, toler.chol = 1e-13, iter.max = 200, outer.max = 100, timefix = FALSE)
at <- function(variance) coxph(Surv(start, stop, status == 1) ~ arm + x + frailty(id, theta = variance), d,
                               ties = "breslow", control = control)
variance <- optimize(function(v) at(v)$history[[1]]$c.loglik, c(0.05, 3), maximum = TRUE, tol = 1e-8)
frail <- at(variance$maximum)
death <- coxph(Surv(start, stop, status == 2) ~ arm + x, d, cluster = id, ties = "breslow", control = control)
jsonlite::write_json(list(
  pooled = marginal(), by_arm = marginal(cens.model = ~ strata(arm)),
  frailty = list(coef = unname(coef(frail)), variance = variance$maximum, log_likelihood = variance$objective,
                 frailties = exp(frail$frail)),
  death = list(coef = unname(coef(death)), se = sqrt(diag(death$var)), naive_se = sqrt(diag(death$naive.var)),
               log_likelihood = death$loglik[2])
), "tests/data/recreg.json", digits = 12, auto_unbox = TRUE)
