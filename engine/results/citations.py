"""The works that methods paragraphs cite."""

KAPLAN_MEIER = (
    "Kaplan EL, Meier P. Nonparametric estimation from incomplete observations. J Am Stat Assoc 1958;53:457–481."
)
AALEN_JOHANSEN = (
    "Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov chains based on censored "
    "observations. Scand J Stat 1978;5:141–150."
)
BANG_ROBINS = (
    "Bang H, Robins JM. Doubly robust estimation in missing data and causal inference models. Biometrics "
    "2005;61:962–973."
)
BELLONI = (
    "Belloni A, Chernozhukov V, Hansen C. Inference on treatment effects after selection among high-dimensional "
    "controls. Rev Econ Stud 2014;81:608–650."
)
COX = "Cox DR. Regression models and life-tables. J R Stat Soc B 1972;34:187–220."
CRUMP = (
    "Crump RK, Hotz VJ, Imbens GW, Mitnik OA. Dealing with limited overlap in estimation of average treatment "
    "effects. Biometrika 2009;96:187–199."
)
FINE_GRAY = (
    "Fine JP, Gray RJ. A proportional hazards model for the subdistribution of a competing risk. J Am Stat Assoc "
    "1999;94:496–509."
)
GRAY = (
    "Gray RJ. A class of K-sample tests for comparing the cumulative incidence of a competing risk. Ann Stat "
    "1988;16:1141–1154."
)
HERNAN_ROBINS = (
    "Hernán MA, Robins JM. Using big data to emulate a target trial when a randomized trial is not available. Am J "
    "Epidemiol 2016;183:758–764."
)
KAWAHARA = (
    "Kawahara T, Shinozaki T, Matsuyama Y. Doubly robust estimator of risk in the presence of censoring dependent "
    "on time-varying covariates: application to a primary prevention trial for coronary events with pravastatin. "
    "BMC Med Res Methodol 2020. doi:10.1186/s12874-020-01087-8."
)
LI_MORGAN_ZASLAVSKY = (
    "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via propensity score weighting. J Am Stat Assoc "
    "2018;113:390–400."
)
OZENNE = (
    "Ozenne BMH, Scheike TH, Stærk L, Gerds TA. On the estimation of average treatment effects with "
    "right-censored time to event outcome and competing risks. Biom J 2020;62:751–763."
)
ROBINS_FINKELSTEIN = (
    "Robins JM, Finkelstein DM. Correcting for noncompliance and dependent censoring in an AIDS clinical trial "
    "with inverse probability of censoring weighted (IPCW) log-rank tests. Biometrics 2000;56:779–788."
)
RUBIN = "Rubin DB. Multiple Imputation for Nonresponse in Surveys. Wiley; 1987."
SMART_KM = (
    "Ruth DM, Wood NL, VanDerwerken DN. Fully nonparametric survival analysis in the presence of time-dependent "
    "covariates and dependent censoring. J Appl Stat 2022;50:1215–1229."
)
TSIATIS = "Tsiatis AA. Semiparametric Theory and Missing Data. Springer; 2007."
VAKULENKO_LAGUN = (
    "Vakulenko-Lagun B, Mandel M, Betensky RA. Inverse probability weighting methods for Cox regression with "
    "right-truncated data. Biometrics 2019. doi:10.1111/biom.13162."
)
VAN_DER_LAAN_GRUBER = (
    "van der Laan MJ, Gruber S. Targeted minimum loss based estimation of causal effects of multiple time point "
    "interventions. Int J Biostat 2012;8(1)."
)
XIE_LIU = (
    "Xie J, Liu C. Adjusted Kaplan–Meier estimator and log-rank test with inverse probability of treatment "
    "weighting for survival data. Stat Med 2005;24:3089–3110."
)
