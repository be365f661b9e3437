# lavaan's fit of a model with a loop and a covariance, and of one path held equal in two groups.
suppressMessages(library(lavaan))
paths <- commandArgs(trailingOnly = TRUE)
data <- read.csv(paths[1])
fit <- sem("c ~ a + d \n d ~ b + c \n e ~ d \n c ~~ d", data, fixed.x = TRUE)
found <- parameterEstimates(fit, standardized = TRUE)
found <- found[found$op == "~", ]
names <- paste(found$rhs, "->", found$lhs)
indices <- fitMeasures(fit, c("chisq", "df", "rmsea", "cfi", "srmr"))
chi2 <- function(model) fitMeasures(sem(model, data, group = "half"), "chisq")
values <- c(setNames(found$est, names), setNames(found$se, paste("se", names)), indices,
            difference = unname(chi2("c ~ c(k, k) * a \n e ~ c") - chi2("c ~ a \n e ~ c")))
write.csv(data.frame(name = names(values), value = unname(values)), paths[2], row.names = FALSE)
