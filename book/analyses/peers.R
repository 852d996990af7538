# flexmix, lme4 and mgcv on the six panels, with the folds that peers.py wrote beside them.
# Usage: Rscript peers.R PANEL_WITH_FOLDS.csv METHOD FOLD. It prints the two sums of squares.
arguments <- commandArgs(TRUE)
library(splines)
suppressMessages(library(arguments[2], character.only = TRUE))
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
data$id <- factor(data$id)
data$later <- data$later == "True"
data$u <- (data$t - min(data$t)) / diff(range(data$t))
spline <- ns(data$u, df = 6)
names <- setdiff(names(data), c("id", "t", "y", "fold", "later", "u"))
x <- if (length(names)) scale(model.matrix(reformulate(names), data)[, -1, drop = FALSE]) else matrix(0, nrow(data), 0)
colnames(x) <- sprintf("x%d", seq_len(ncol(x)))
data <- cbind(data[c("id", "y", "u", "fold", "later")], x, b = unclass(spline)[, 1:6])
curve <- paste0("b.", 1:6)
train <- droplevels(data[data$fold != arguments[3], ])
test <- droplevels(data[data$fold == arguments[3], ])

# Every peer is a mixture of Gaussians with a random level and slope of covariance `between`.
forecast <- function(means, prior, noise, between) {
  later <- numeric(nrow(test))
  for (rows in split(seq_len(nrow(test)), test$id)) {
    seen <- !test$later[rows]
    z <- cbind(1, test$u[rows])
    shared <- z %*% between %*% t(z)
    each <- lapply(seq_along(prior), function(k) {
      v <- shared[seen, seen, drop = FALSE] + noise[k] * diag(sum(seen))
      r <- (test$y[rows] - means[rows, k])[seen]
      solved <- solve(v, r)
      c(log(prior[k]) - (sum(r * solved) + determinant(v)$modulus) / 2,
        means[rows, k] + shared[, seen, drop = FALSE] %*% solved)
    })
    each <- do.call(cbind, each)
    weight <- exp(each[1, ] - max(each[1, ]))
    later[rows] <- each[-1, , drop = FALSE] %*% weight / sum(weight)
  }
  cat(sum((test$y - means %*% prior)^2), sum((test$y - later)[test$later]^2))
}

set.seed(1)
if (arguments[2] == "flexmix") {
  formula <- reformulate(c(curve, colnames(x), sprintf("%s:u", colnames(x))), "y")
  grouped <- as.formula(paste(deparse1(formula), "| id"))
  fits <- lapply(1:4, function(k) try(flexmix(grouped, train, k = k), silent = TRUE))
  fits <- Filter(function(fit) is(fit, "flexmix") && !anyNA(parameters(fit)), fits)
  fit <- fits[[which.min(sapply(fits, BIC))]]
  values <- as.matrix(parameters(fit))
  means <- model.matrix(formula, test) %*% head(values, -1)
  forecast(means, prior(fit), tail(values, 1)^2, matrix(0, 2, 2))
} else if (arguments[2] == "lme4") {
  fit <- suppressMessages(lmer(reformulate(c(curve, colnames(x), "(1 + u | id)"), "y"), train))
  forecast(cbind(predict(fit, test, re.form = NA)), 1, sigma(fit)^2, VarCorr(fit)$id[, ])
} else {
  terms <- c("s(u)", sprintf("s(u, by = %s, k = 5)", colnames(x)), "s(id, bs = 're')")
  fit <- bam(reformulate(terms, "y"), data = train, discrete = TRUE)
  means <- predict(fit, transform(test, id = train$id[1]), exclude = "s(id)", discrete = FALSE)
  level <- fit$sig2 * tail(fit$smooth, 1)[[1]]$S.scale / tail(fit$sp, 1)
  forecast(cbind(means), 1, fit$sig2, diag(c(level, 0)))
}
