# LS-means of negative binomial fits to the CGD trial, and ratios within subgroups.
# Run from the repository root: Rscript tests/data/emmeans.R   (needs survival, MASS, emmeans and jsonlite)
library(survival)
library(splines)
library(emmeans)
last <- cgd[!duplicated(cgd$id, fromLast = TRUE), ]
last$n <- c(rowsum(cgd$status, cgd$id))

means <- function(terms) {
  formula <- as.formula(paste("n ~", terms, "+ offset(log(tstop))"))
  fit <- MASS::glm.nb(formula, last, control = glm.control(epsilon = 1e-13, maxit = 200))
  grid <- emmeans(fit, "treat", offset = log(365.25), type = "response", data = last)
  arms <- summary(grid)
  ratio <- summary(pairs(grid, reverse = TRUE), infer = TRUE)
  list(mean = arms$response, lower = arms$asymp.LCL, upper = arms$asymp.UCL,
       ratio = c(ratio$ratio, ratio$asymp.LCL, ratio$asymp.UCL, ratio$p.value))
}
formulas <- c("treat + age + sex", "treat * inherit + hos.cat + bs(age, 3)", "treat * age + factor(propylac)")

within <- function(terms) {
  fit <- coxph(as.formula(paste("Surv(tstart, tstop, status) ~", terms)), cgd, cluster = id, ties = "breslow",
               control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
  list(names = names(coef(fit)), coef = unname(coef(fit)), covariance = unname(vcov(fit)))
}
jsonlite::write_json(
  list(lsmeans = sapply(formulas, means, simplify = FALSE), nested = within("hos.cat + hos.cat:treat + age")),
  "tests/data/emmeans.json", digits = 12, auto_unbox = TRUE)
