# Writes lme4.json: a small table, and the matrices that lme4 builds on it. Run `Rscript lme4.R` in this folder.
library(splines)
set.seed(1)
d <- expand.grid(a = c("a1", "a2"), b = c("b1", "b2", "b3"), c = c("c1", "c2"), g = c("g1", "g2", "g3"))[-c(5, 22), ]
rownames(d) <- NULL
n <- nrow(d)
d$h <- factor(sample(rep_len(c("h1", "h2", "h3"), n)))
d$x <- sample(1:60, n)
d$z <- sample(-20:20, n)
formulas <- c(
  "1", "a", "a + b", "a * b", "a * b * c", "a:b", "a:b:c", "0 + a:b", "a + a:b", "b + a:b", "a/b", "a/b/c",
  "(a + b)/c", "a/(b + c)", "a/(b * c)", "(a + b)/(c + x)", "a %in% b", "b + a %in% b", "(a + b) %in% c",
  "a %in% (b + c)", "a * b %in% c", "a*b - b:a", "a*b - a", "a*b*c - a:b:c", "a*b*c - c:a", "a*b*c - (a:b + b:c)",
  "(a + b + c)^2", "(a + b + c)^3", "(a + b + c)**2 - b:a", "(a + b + x)^2", "a^2", "(a + b)*(a + b)",
  "(a + b):(c + x)", "(a + b)*c", "a:b + b:c", "a:b + c", "a:b + b:a", "a + a", "0 + a", "a - 1", "-1 + a + b",
  "a + 0", "0 + x + 1", "x - 0", "(x - 1) + z", "x + (0 + z)", "0 + x + a", "0 + a * b", "0 + c + a:b", "x", "x * z",
  "x:z", "a:x", "a + a:x", "x + a:x", "a * x", "a/x", "a:x + b:x", "a + a:x + b:x", "a:b:x", "x + a:b:x", "a * x * z",
  "log(x) + sqrt(x)", "x + I(x^2)", "I((x+z)*2) + I(x+z*2)", "I(-z^2 + x)", "0 + I(2^z^0 + x)", "I(x - (z - 1)/2)",
  "I((x > 20) + (z > 0))", "poly(x, 3)", "0 + poly(x, 2)", "poly(x, 2, raw=TRUE)", "a * poly(x, 2)", "0 + scale(x)",
  "bs(x, df=4)", "bs(x, df=4) * a", "bs(x, df=5, degree=2)", "0 + bs(x, df=5, intercept=TRUE)",
  "(1|g)", "a + (1|g)", "(x|g)", "(1 + x|g)", "(0 + x|g)", "(x - 1|g)", "(x + 0|g)", "(-1 + x|g)", "(x + z - 1|g)",
  "(x + z + 0|g)", "(x + z|g)", "(x * z|g)", "(x||g)", "(x + z||g)", "(0 + x + z||g)", "(1|g) + (0 + x|g)",
  "(x|g) + (0 + z|g)", "(a|g)", "(0 + b|g)", "(a * x|g)", "(a:b|g)", "(b||g)", "(1|g) + (1|h)", "(x|g) + (z|h)",
  "(1|g/a)", "(1|g/a/c)", "(x|g/a)", "(x||g/a)", "(1|g:a)", "(1|g:a) + (1|a:g)", "(1|g) + (1|g/a)",
  "0 + a + (log(x)|g)", "a + (1|g) - 1", "a * x + (x|g) + (1|h)"
)
columns <- function(m) unname(t(signif(as.matrix(m), 10)))
control <- lme4::lmerControl(check.nobs.vs.nRE = "ignore", check.rankX = "silent.drop.cols", check.scaleX = "ignore")
case <- function(text) {
  random <- grepl("|", text, fixed = TRUE)
  # lFormula insists on a random term, so a formula without one gets a dummy that is not written out.
  f <- as.formula(paste("y ~", text, if (!random) "+ (1|g)"))
  parts <- lme4::lFormula(f, cbind(d, y = seq_len(n)), control = control)
  re <- parts$reTrms
  # A block's Z is each of its columns within each level of its group.
  block <- function(i) {
    k <- length(re$cnms[[i]])
    Z <- t(as.matrix(re$Zt[(re$Gp[i] + 1):re$Gp[i + 1], ]))
    within <- sapply(seq_len(k), function(j) rowSums(Z[, seq(j, ncol(Z), k)]))
    list(group = names(re$cnms)[i], names = I(re$cnms[[i]]), columns = columns(within))
  }
  blocks <- if (random) lapply(seq_along(re$cnms), block) else list()
  jsonlite::toJSON(list(formula = text, X = columns(parts$X), blocks = blocks), auto_unbox = TRUE, digits = NA)
}
table <- jsonlite::toJSON(d, dataframe = "columns")
writeLines(c(paste0('{"table":', table, ',"cases":['), paste(sapply(formulas, case), collapse = ",\n"), "]}"), "lme4.json")
