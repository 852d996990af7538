# Reference values for fmflcm.impute, from VIM 6.2.2. Run in this folder: Rscript vim.R
# Each table has one incomplete column, which is when VIM's kNN and ours must agree.
library(VIM)
set.seed(1)

save_case <- function(name, table, k) {
  gaps <- sort(sample(nrow(table), nrow(table) %/% 4))
  table$target[gaps] <- NA
  filled <- kNN(table, variable = "target", k = k, imp_var = FALSE)$target
  write.csv(cbind(table, vim = filled), sprintf("vim_%s.csv", name), row.names = FALSE, na = "")
}

n <- 80
smooth <- data.frame(a = round(rnorm(n), 4), b = round(1000 * rexp(n), 1), c = round(runif(n), 4))
smooth$target <- round(smooth$a + smooth$b / 1000 + rnorm(n), 3)
save_case("numbers", smooth, k = 5)
save_case("even", smooth, k = 4)
save_case("mixed", cbind(group = factor(sample(c("u", "v", "w"), n, TRUE)), smooth), k = 5)

# Ranges that are powers of two make these ties exact in floating point.
tied <- data.frame(a = as.numeric(sample(0:4, n, TRUE)), b = as.numeric(sample(0:2, n, TRUE)))
tied$target <- round(rnorm(n), 3)
save_case("ties", tied, k = 5)
