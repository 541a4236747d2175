# Negative binomial and conditional fits of real trials, with unequal exposure and weights.
# Run from the repository root: Rscript tests/data/glm.R   (needs survival, MASS and jsonlite)
library(survival)
control <- glm.control(epsilon = 1e-13, maxit = 200)
report <- function(fit) list(
  coef = unname(coef(fit)), naive_se = unname(sqrt(diag(vcov(fit)))), log_likelihood = c(logLik(fit))
)

last <- cgd[!duplicated(cgd$id, fromLast = TRUE), ]
last$n <- c(rowsum(cgd$status, cgd$id))
fit <- MASS::glm.nb(n ~ treat + age + offset(log(tstop)), last, weights = 1 + id %% 3, control = control)
marginal <- c(report(fit), dispersion = 1 / fit$theta, dispersion_se = fit$SE.theta / fit$theta^2)

first <- MASS::epil[MASS::epil$period == 1, ]
first$n <- c(rowsum(MASS::epil$y * (MASS::epil$period < 4), MASS::epil$subject))
first$shift <- log(6 / 8)
conditional <- report(glm(cbind(n, base) ~ trt + age + offset(shift), binomial, first, control = control))

jsonlite::write_json(list(marginal = marginal, conditional = conditional), "tests/data/glm.json",
                     digits = 12, auto_unbox = TRUE)
