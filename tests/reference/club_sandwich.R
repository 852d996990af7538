# Reference values for the weighted averages and the averages by time, from clubSandwich's default
# CR2 and Satterthwaite degrees of freedom. Run it here, with the real panels' folder in FMFLCM_PANELS.
library(clubSandwich)
tests <- function(design, fit, unit, pattern, comparison) {
  found <- coef_test(fit, "CR2", cluster = unit, coefs = grep(pattern, names(coef(fit)), value = TRUE))
  half <- qt(0.975, found$df_Satt) * found$SE
  numbers <- data.frame(estimate = found$beta, lower = found$beta - half, upper = found$beta + half,
                        se = found$SE, df = found$df_Satt, p = found$p_Satt)
  data.frame(design, comparison, signif(numbers, 9))
}

# The simulated panel of plm.R, with dropout, and with weights of which one is very large.
data <- subset(read.csv("plm_data.csv"), seen == 1)
data$visit <- factor(data$time)
data$level <- coef(lm(a ~ 0 + factor(subject) + visit, data))[data$subject]
data$w <- ifelse(data$subject == 4, 200, data$subject %% 7 + 1)
weighted_level <- coef(lm(a ~ 0 + factor(subject) + visit, data, weights = w))[data$subject]
simulated <- list()
for (unit in c("subject", "clinic")) {
  simulated[[unit]] <- rbind(
    tests(paste("weighted", unit), lm(y ~ a + factor(subject) + visit, data, weights = w), data[[unit]], "^a", "within"),
    tests(paste("weighted", unit), lm(y ~ weighted_level + visit, data, weights = w), data[[unit]], "level", "between"),
    tests(paste("arms", unit), lm(y ~ visit + visit:z, data), data[[unit]], ":z", "between"),
    tests(paste("weighted arms", unit), lm(y ~ visit + visit:z, data, weights = w), data[[unit]], ":z", "between"))
}
# A covariate that changes within subjects has two curves. The level's last column is redundant.
by_visit <- model.matrix(~0 + visit, data)
data$rest <- residuals(lm(a ~ factor(subject) + visit, data))
changing <- rbind(
  tests("changing", lm(y ~ factor(subject) + visit + I(level * by_visit[, -6]) + visit:a, data), data$subject, ":a", "within"),
  tests("changing", lm(y ~ visit + visit:level + visit:rest, data), data$subject, ":level", "between"))

counties <- read.csv("population_weights.csv")  # Simulated too.
fit <- lm(rate ~ x + factor(county) + factor(year), counties, weights = population)
tlc <- read.csv(file.path(Sys.getenv("FMFLCM_PANELS"), "more", "tlc.csv"))
write.csv(rbind(do.call(rbind, simulated), changing, tests("counties", fit, counties$county, "^x", "within"),
                tests("tlc", lm(y ~ factor(time) + factor(time):succimer, tlc), tlc$id, "succimer", "between")),
          "club_sandwich_fit.csv", row.names = FALSE)
