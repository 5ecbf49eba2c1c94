# Written by `make generate`, from the declared options and the docstrings in analyses.py. Change those, not this.
from collections.abc import Iterable, Mapping
from datetime import date
from os import PathLike
from typing import Any, Literal

from dr_engine.conventions.option_fields import ArrowStream, Frame
from dr_engine.results.result import Result

def estimate(
    data: str | PathLike[str] | Frame | ArrowStream,
    *,
    at: float | Iterable[float] | None = (),
    period: float = 1.0,
    group: str | Iterable[str] | None = None,
    reference: str | float | None = None,
    method: Literal["km", "ipcw", "gformula", "dr", "aipcw", "tmle", "ice"]
    | Iterable[Literal["km", "ipcw", "gformula", "dr", "aipcw", "tmle", "ice"]]
    | None = ("km", "ipcw", "gformula", "dr", "aipcw", "tmle"),
    horizon: float | None = None,
    covariates: str | Iterable[str] | None = (),
    covariate_model: str | Iterable[str] | None = (),
    adapt: bool = False,
    candidates: str | Iterable[str] | None = (),
    no_check: bool = False,
    truncate_weights: float | None = None,
    censoring_model: str | Iterable[str] | None = (),
    event_model: str | None = None,
    competing_model: str | None = None,
    time_effect: Literal["step", "linear", "spline"] | None = None,
    knots: float | Iterable[float] | None = (),
    timing: Literal["auto", "grid"] = "auto",
    censoring_first: bool = False,
    completed: str | float | Iterable[str | float] | None = (),
    competing_risks: bool = False,
    hazard_ratio: bool = False,
    rates: bool = False,
    sensitivity: float | Iterable[float] | None = (),
    sensitive_to: str | float | Iterable[str | float] | None = (),
    visits: str | PathLike[str] | Frame | ArrowStream | None = None,
    visit_time: str | None = None,
    time: str = "time",
    status: str = "status",
    cause: str | float | Iterable[str | float] | None = None,
    censored: str | float | Iterable[str | float] | None = None,
    id: str | None = None,
    start: str | None = None,
    exits: str | Iterable[str] | None = (),
    period_column: str | None = None,
    visits_table: str | None = None,
    visit_name: str | None = None,
    visit_value: str | None = None,
    repeats: Literal["refuse", "mean", "min", "max"] = "refuse",
    where: str | Iterable[str] | Mapping[Any, str] | None = None,
    by: str | None = None,
    describe: str | Iterable[str] | None = (),
    missing: Literal["refuse", "drop", "rows", "indicator"] = "refuse",
    categories: Literal["sorted", "declared"] | None = None,
    label_clash: Literal["labels", "codes"] | None = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    imputation: str | None = None,
    draws: int | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 1,
    cluster: str | None = None,
    report: str | PathLike[str] | None = None,
    format: Literal["table", "csv", "json", "parquet"] | None = None,
    output: str | PathLike[str] | None = None,
    plot: str | PathLike[str] | None = None,
    output_table: str | None = None,
    if_exists: Literal["refuse", "replace", "append"] = "refuse",
    show_sql: bool = False,
    min_cell: int | None = None,
    weights_table: str | None = None,
    weights_output: str | PathLike[str] | None = None,
    details: bool = False,
    labels: str | Iterable[str] | Mapping[str, str | Mapping[Any, str]] | None = (),
    time_unit: str | None = None,
    title: str | None = None,
    origin: str | None = None,
    unit: Literal["days", "months", "years"] = "days",
    closing_date: str | date | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    date_epoch: str | date | None = None,
    time_zone: str | None = None,
    table: str | None = None,
    copy_locally: bool = False,
    sheet: str | None = None,
    visits_sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]] | None = None,
    detection_limits: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | PathLike[str] | None = None,
) -> Result:
    """Estimate each group's risk, when censoring depends on covariates that change over time.

    Follow-up is cut into periods, and within a period an event comes before a censoring. The method to report,
    `aipcw`, is consistent if the censoring model is right, or if the event and covariate models are. `tmle` needs no
    covariate model, so prefer it when the time-varying covariates are many or awkward. `dr` is the estimator of
    Kawahara, Shinozaki and Matsuyama (2020). Give the times to report in `at`, or a `horizon`.

    Parameters
    ----------
    data : path, URL or frame
        A file, a folder, a glob or a database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame.
    at : float or list, optional
        The times to report, each the end of a period. Give these, or `horizon=`.
    period : float, default 1.0
        The length of the periods into which follow-up is cut, in the data's unit of time.
    group : str or list, optional
        Estimate the risk in each group of these columns, such as a trial's arms.
    reference : str or float, optional
        The group to compare the others with. The default is the first.
    method : {'km', 'ipcw', 'gformula', 'dr', 'aipcw', 'tmle', 'ice'} or list, optional
        The estimators, from km, ipcw, gformula, dr, aipcw, tmle, ice. The default is all but ice.
    horizon : float, optional
        The time up to which the models are fitted. The default is the last time in `at=`.
    covariates : str or list, optional
        The covariates, as columns or terms such as log(x). Every model has them, unless it is given its own.
    covariate_model : str or list, optional
        The model of how a time-varying column evolves, such as 'log(x) ~ lag(log(x)) + age'.
    adapt : bool, default False
        Add the splines, products and thresholds that the data shows the models to need.
    candidates : str or list, optional
        More columns that the models may take, such as dx_*. This implies `adapt=True`.
    no_check : bool, default False
        Skip the check for curves and products that the models lack.
    truncate_weights : float, optional
        Cap the weights at this value or, if it is below 1, at this quantile.
    censoring_model : str or list, optional
        The terms of the model of censoring, or 'CODE ~ terms' for one reason for it.
    event_model : str, optional
        The terms of the model of the event's hazard.
    competing_model : str, optional
        The terms of the model of the competing events' hazard. The default is the event model's.
    time_effect : {'step', 'linear', 'spline'}, optional
        How each model depends on time. The default is step for up to 12 periods, and spline for more.
    knots : float or list, optional
        The knots of a spline time effect.
    timing : {'auto', 'grid'}, default 'auto'
        Whether to keep the order of dated records within a period (auto), or read them only at its ends (grid).
    censoring_first : bool, default False
        Take censoring to come before the event within a period, and not after it.
    completed : str, float or list, optional
        With `censoring_first=True`, the status codes of those who completed follow-up at its last time. By default
        all who are censored then did.
    competing_risks : bool, default False
        Add the risk of any competing event.
    hazard_ratio : bool, default False
        Add the hazard ratio, as an average over the follow-up.
    rates : bool, default False
        Add the crude rates of the event, and their ratios.
    sensitivity : float or list, optional
        Add a sensitivity analysis, in which the censored have these multiples of the hazard of similar stayers.
    sensitive_to : str, float or list, optional
        The status codes of the censoring that `sensitivity=` is about. The default is all of them.
    visits : str, path or frame, optional
        A table of repeated measurements, with a row for each visit. Dispensings need a study file instead.
    visit_time : str, optional
        The column with the time of each visit.
    time : str, default 'time'
        The column with the time at which follow-up ends.
    status : str, default 'status'
        The column with a code for how follow-up ends.
    cause : str, float or list, optional
        The status codes of the event of interest. The default is 1.
    censored : str, float or list, optional
        The status codes of censoring. The default is 0. Any other code is a competing event.
    id : str, optional
        The column that identifies the subject. The default is id, if there is one.
    start : str, optional
        The column with each row's starting time, for delayed entry or several rows a subject.
    exits : str or list, optional
        One column of times or dates for each way of leaving, in place of `time=` and `status=`. The earliest
        counts.
    period_column : str, optional
        The column that numbers each row's period, from 0 or 1, in place of `start=` and `time=`.
    visits_table : str, optional
        The name of the visits' table, if they are in a database.
    visit_name : str, optional
        The column that says what was measured, if the visits have a row for each measurement.
    visit_value : str, optional
        The column with the measured value, to go with `visit_name=`.
    repeats : {'refuse', 'mean', 'min', 'max'}, default 'refuse'
        What to do if a subject has different values of one measurement at one time.
    where : str, list or dict, optional
        Keep only the subjects who meet this condition, such as 'age >= 50'. Several are counted in order. It may be
        a dict, such as ``{"adults": "age >= 18"}``.
    by : str, optional
        Analyse each subgroup of this column, and test whether they differ.
    describe : str or list, optional
        Add a Table 1 of these columns at baseline. Write C(x) to count a number's values as categories.
    missing : {'refuse', 'drop', 'rows', 'indicator'}, default 'refuse'
        What to do with missing values: refuse them, drop the subjects who have them, drop only their rows (in cox
        and curve), or give the models an indicator of being missing.
    categories : {'sorted', 'declared'}, optional
        How to order the levels of a factor. By default they are sorted, with a warning if the data declares another
        order.
    label_clash : {'labels', 'codes'}, optional
        Which of the two to use, if a column's value labels look like its codes.
    weights : str, optional
        The column of case weights. It needs `weight_type=`.
    weight_type : {'frequency', 'sampling'}, optional
        Whether a case weight counts identical people, or is the sampling weight of one.
    imputation : str, optional
        The column that numbers stacked imputed data sets. Their results are pooled by Rubin's rules.
    draws : int, optional
        The number of covariate histories to simulate for each subject. By default there are as many as needed.
    level : float, default 0.95
        The confidence level.
    bootstrap : int, default 0
        The number of bootstrap replicates, for percentile intervals. Each refits every model.
    seed : int, default 1
        The seed of every random number.
    cluster : str, optional
        The column of clusters, such as hospitals. The variance and the bootstrap allow for them.
    report : str or path, optional
        Write a report to this HTML file, which opens offline.
    format : {'table', 'csv', 'json', 'parquet'}, optional
        The format of the result. By default it follows the extension of `output=`, and is otherwise a table to
        read.
    output : str or path, optional
        Write the result to this file.
    plot : str or path, optional
        Write the plots to this PNG, SVG or PDF file.
    output_table : str, optional
        Write the result to this table of the data's database.
    if_exists : {'refuse', 'replace', 'append'}, default 'refuse'
        What to do if an output table exists already.
    show_sql : bool, default False
        Have the command print every query, with its time, on standard error.
    min_cell : int, optional
        For disclosure control, round counts to multiples of this, and withhold what rests on fewer people.
    weights_table : str, optional
        Write the weights to this table of the data's database.
    weights_output : str or path, optional
        Write the weights to this Parquet file.
    details : bool, default False
        Print every estimate, model and diagnostic.
    labels : str, list or dict, optional
        The names to show for values and columns, as in 'status:2=death,trt:0=placebo,bili=Bilirubin'. It may be a
        dict, such as ``{"trt": {0: "placebo"}, "bili": "Bilirubin"}``.
    time_unit : str, optional
        The unit that the times are in, such as days; or a unit to show them in, with its length: years=365.25.
    title : str, optional
        The title of the output, the report and the main plot.
    origin : str, optional
        The column with the date that is time zero. The columns of times then hold dates.
    unit : {'days', 'months', 'years'}, default 'days'
        The unit of the time since `origin=`, and of a column of durations.
    closing_date : str or date, optional
        The study's last day. Everyone who is still followed is censored then.
    date_order : {'dmy', 'mdy'}, optional
        Whether 01/02/2015 starts with the day or the month.
    date_epoch : str or date, optional
        The date of day 0, if dates are stored as plain numbers of days.
    time_zone : str, optional
        The time zone of the plain dates, such as Europe/Oslo, if they are compared with timestamps that have one.
    table : str, optional
        The table or view to read from a database, or the file to read from a zip archive.
    copy_locally : bool, default False
        Copy the columns in use to this machine, from a read replica or a database that cannot run the analysis.
    sheet : str, optional
        The sheet to read, if the data is a workbook.
    visits_sheet : str, optional
        The sheet that holds the visits.
    encoding : str, optional
        The encoding of a text file, such as cp1250. By default it is detected.
    delimiter : str, optional
        The character between a text file's fields. By default it is detected.
    decimal : {'.', ','}, optional
        The decimal mark. By default it is detected.
    header_row : int, optional
        The number of the line that holds the columns' names. By default it is detected.
    na_values : str, float, list or dict, optional
        Values that mean missing, in every column (999) or in one (age=99). In text files, the default is NA, N/A,
        #N/A, NULL, NaN and a full stop. It may be a dict, such as ``{"age": [99, 999]}``.
    detection_limits : bool, default False
        Read a covariate's <1.5 or >90 as the limit itself, 1.5 or 90.
    memory_limit : str, optional
        The most memory that DuckDB may use, such as 2GB. Beyond that, it works on disk.
    threads : int, optional
        The number of threads. The default is one for each core.
    temp_dir : str or path, optional
        The folder for scratch files. The default is the system's own.

    Returns
    -------
    Result
        Print it for the answer and the warnings. Its `headline` has the numbers to report, and its `table` all of them.

    Examples
    --------
    In this simulated trial, controls who progress may cross over to the drug, which is status 2 and censors them.

    >>> import dr_engine
    >>> truth = dr_engine.simulate("crossover", output="trial")
    >>> result = dr_engine.estimate(
    ...     "trial/subjects.csv",
    ...     at=360,
    ...     period=10,
    ...     group="arm",
    ...     covariates=["progressed"],
    ...     visits="trial/visits.csv",
    ...     visit_time="day",
    ...     censored=[0, 2],
    ... )
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method         quantity   group  estimate
    0  aipcw             risk       0      0.59
    1  aipcw             risk       1      0.47
    2  aipcw  risk_difference  1 vs 0     -0.12
    3  aipcw       risk_ratio  1 vs 0      0.79
    """

def curve(
    data: str | PathLike[str] | Frame | ArrowStream,
    *,
    group: str | Iterable[str] | None = None,
    at: float | Iterable[float] | None = (),
    reference: str | float | None = None,
    method: Literal["km", "life-table", "aalen-johansen"]
    | Iterable[Literal["km", "life-table", "aalen-johansen"]]
    | None = None,
    horizon: float | None = None,
    quantiles: float | Iterable[float] | None = (),
    strata: str | Iterable[str] | None = (),
    from_time: float | None = None,
    rates: bool = False,
    intervals: float | Iterable[float] | None = (),
    events: str | None = None,
    withdrawals: str | None = None,
    entering: str | None = None,
    time: str = "time",
    status: str = "status",
    cause: str | float | Iterable[str | float] | None = None,
    censored: str | float | Iterable[str | float] | None = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    id: str | None = None,
    start: str | None = None,
    exits: str | Iterable[str] | None = (),
    period_column: str | None = None,
    visits: str | PathLike[str] | Frame | ArrowStream | None = None,
    visits_table: str | None = None,
    visit_time: str | None = None,
    visit_name: str | None = None,
    visit_value: str | None = None,
    repeats: Literal["refuse", "mean", "min", "max"] = "refuse",
    where: str | Iterable[str] | Mapping[Any, str] | None = None,
    by: str | None = None,
    describe: str | Iterable[str] | None = (),
    missing: Literal["refuse", "drop", "rows", "indicator"] = "refuse",
    categories: Literal["sorted", "declared"] | None = None,
    label_clash: Literal["labels", "codes"] | None = None,
    ci: Literal["log-log", "log", "plain"] = "log-log",
    cluster: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 1,
    plot: str | PathLike[str] | None = None,
    report: str | PathLike[str] | None = None,
    format: Literal["table", "csv", "json", "parquet"] | None = None,
    output: str | PathLike[str] | None = None,
    output_table: str | None = None,
    if_exists: Literal["refuse", "replace", "append"] = "refuse",
    show_sql: bool = False,
    min_cell: int | None = None,
    details: bool = False,
    labels: str | Iterable[str] | Mapping[str, str | Mapping[Any, str]] | None = (),
    time_unit: str | None = None,
    title: str | None = None,
    origin: str | None = None,
    unit: Literal["days", "months", "years"] = "days",
    closing_date: str | date | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    date_epoch: str | date | None = None,
    time_zone: str | None = None,
    table: str | None = None,
    copy_locally: bool = False,
    sheet: str | None = None,
    visits_sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]] | None = None,
    detection_limits: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | PathLike[str] | None = None,
) -> Result:
    """Make Kaplan–Meier, Nelson–Aalen, life-table and Aalen–Johansen curves, with their summaries and tests.

    A subject is at risk after its entry, up to and including its exit. An event comes before a censoring at the same
    time.

    Parameters
    ----------
    data : path, URL or frame
        A file, a folder, a glob or a database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame.
    group : str or list, optional
        Make a curve for each group of these columns.
    at : float or list, optional
        The times to report. The default is the whole curve.
    reference : str or float, optional
        The group to compare the others with. The default is the first.
    method : {'km', 'life-table', 'aalen-johansen'} or list, optional
        The estimators, from km, life-table, aalen-johansen. The default is km, or aalen-johansen if events compete.
    horizon : float, optional
        The time to which mean residual life is restricted. The default is the last time in `at=`.
    quantiles : float or list, optional
        The quantiles of the time to the event to report besides the median, such as 0.25.
    strata : str or list, optional
        Stratify the log-rank test and Gray's test by these columns.
    from_time : float, optional
        Start the curves at this time, among those who survive it.
    rates : bool, default False
        Add the crude rates of the event, and their ratios.
    intervals : float or list, optional
        Make a life table, with these ends of intervals or with intervals of this one width.
    events : str, optional
        The column that counts events, if each row is an interval that ends at `time=`.
    withdrawals : str, optional
        The column that counts the censored in each interval.
    entering : str, optional
        The column that counts those entering each interval. By default they are all who leave in it or later.
    time : str, default 'time'
        The column with the time at which follow-up ends.
    status : str, default 'status'
        The column with a code for how follow-up ends.
    cause : str, float or list, optional
        The status codes of the event of interest. The default is 1.
    censored : str, float or list, optional
        The status codes of censoring. The default is 0. Any other code is a competing event.
    weights : str, optional
        The column of case weights. It needs `weight_type=`.
    weight_type : {'frequency', 'sampling'}, optional
        Whether a case weight counts identical people, or is the sampling weight of one.
    id : str, optional
        The column that identifies the subject. The default is id, if there is one.
    start : str, optional
        The column with each row's starting time, for delayed entry or several rows a subject.
    exits : str or list, optional
        One column of times or dates for each way of leaving, in place of `time=` and `status=`. The earliest
        counts.
    period_column : str, optional
        The column that numbers each row's period, from 0 or 1, in place of `start=` and `time=`.
    visits : str, path or frame, optional
        A table of repeated measurements, with a row for each visit. Dispensings need a study file instead.
    visits_table : str, optional
        The name of the visits' table, if they are in a database.
    visit_time : str, optional
        The column with the time of each visit.
    visit_name : str, optional
        The column that says what was measured, if the visits have a row for each measurement.
    visit_value : str, optional
        The column with the measured value, to go with `visit_name=`.
    repeats : {'refuse', 'mean', 'min', 'max'}, default 'refuse'
        What to do if a subject has different values of one measurement at one time.
    where : str, list or dict, optional
        Keep only the subjects who meet this condition, such as 'age >= 50'. Several are counted in order. It may be
        a dict, such as ``{"adults": "age >= 18"}``.
    by : str, optional
        Analyse each subgroup of this column, and test whether they differ.
    describe : str or list, optional
        Add a Table 1 of these columns at baseline. Write C(x) to count a number's values as categories.
    missing : {'refuse', 'drop', 'rows', 'indicator'}, default 'refuse'
        What to do with missing values: refuse them, drop the subjects who have them, drop only their rows (in cox
        and curve), or give the models an indicator of being missing.
    categories : {'sorted', 'declared'}, optional
        How to order the levels of a factor. By default they are sorted, with a warning if the data declares another
        order.
    label_clash : {'labels', 'codes'}, optional
        Which of the two to use, if a column's value labels look like its codes.
    ci : {'log-log', 'log', 'plain'}, default 'log-log'
        The scale on which the confidence intervals are symmetric.
    cluster : str, optional
        The column of clusters, such as hospitals. The variance and the bootstrap allow for them.
    level : float, default 0.95
        The confidence level.
    bootstrap : int, default 0
        The number of bootstrap replicates, for percentile intervals. Each refits every model.
    seed : int, default 1
        The seed of every random number.
    plot : str or path, optional
        Write the plots to this PNG, SVG or PDF file.
    report : str or path, optional
        Write a report to this HTML file, which opens offline.
    format : {'table', 'csv', 'json', 'parquet'}, optional
        The format of the result. By default it follows the extension of `output=`, and is otherwise a table to
        read.
    output : str or path, optional
        Write the result to this file.
    output_table : str, optional
        Write the result to this table of the data's database.
    if_exists : {'refuse', 'replace', 'append'}, default 'refuse'
        What to do if an output table exists already.
    show_sql : bool, default False
        Have the command print every query, with its time, on standard error.
    min_cell : int, optional
        For disclosure control, round counts to multiples of this, and withhold what rests on fewer people.
    details : bool, default False
        Print every estimate, model and diagnostic.
    labels : str, list or dict, optional
        The names to show for values and columns, as in 'status:2=death,trt:0=placebo,bili=Bilirubin'. It may be a
        dict, such as ``{"trt": {0: "placebo"}, "bili": "Bilirubin"}``.
    time_unit : str, optional
        The unit that the times are in, such as days; or a unit to show them in, with its length: years=365.25.
    title : str, optional
        The title of the output, the report and the main plot.
    origin : str, optional
        The column with the date that is time zero. The columns of times then hold dates.
    unit : {'days', 'months', 'years'}, default 'days'
        The unit of the time since `origin=`, and of a column of durations.
    closing_date : str or date, optional
        The study's last day. Everyone who is still followed is censored then.
    date_order : {'dmy', 'mdy'}, optional
        Whether 01/02/2015 starts with the day or the month.
    date_epoch : str or date, optional
        The date of day 0, if dates are stored as plain numbers of days.
    time_zone : str, optional
        The time zone of the plain dates, such as Europe/Oslo, if they are compared with timestamps that have one.
    table : str, optional
        The table or view to read from a database, or the file to read from a zip archive.
    copy_locally : bool, default False
        Copy the columns in use to this machine, from a read replica or a database that cannot run the analysis.
    sheet : str, optional
        The sheet to read, if the data is a workbook.
    visits_sheet : str, optional
        The sheet that holds the visits.
    encoding : str, optional
        The encoding of a text file, such as cp1250. By default it is detected.
    delimiter : str, optional
        The character between a text file's fields. By default it is detected.
    decimal : {'.', ','}, optional
        The decimal mark. By default it is detected.
    header_row : int, optional
        The number of the line that holds the columns' names. By default it is detected.
    na_values : str, float, list or dict, optional
        Values that mean missing, in every column (999) or in one (age=99). In text files, the default is NA, N/A,
        #N/A, NULL, NaN and a full stop. It may be a dict, such as ``{"age": [99, 999]}``.
    detection_limits : bool, default False
        Read a covariate's <1.5 or >90 as the limit itself, 1.5 or 90.
    memory_limit : str, optional
        The most memory that DuckDB may use, such as 2GB. Beyond that, it works on disk.
    threads : int, optional
        The number of threads. The default is one for each core.
    temp_dir : str or path, optional
        The folder for scratch files. The default is the system's own.

    Returns
    -------
    Result
        Print it for the answer and the warnings. Its `headline` has the numbers to report, and its `table` all of them.

    Examples
    --------
    One of five subjects dies at time 1, and one of the three who are left at time 3, so survival is 4/5 × 2/3.

    >>> import pandas as pd
    >>> import dr_engine
    >>> cohort = pd.DataFrame({"time": [1, 2, 3, 4, 5], "status": [1, 0, 1, 0, 1]})
    >>> dr_engine.curve(cohort, at=3).headline[["method", "quantity", "time", "estimate"]].round(3)
      method  quantity  time  estimate
    0     km  survival   3.0     0.533
    """

def cox(
    data: str | PathLike[str] | Frame | ArrowStream,
    *,
    model: str,
    at: float | Iterable[float] | None = (),
    baseline: bool = False,
    truncation: str | None = None,
    a0: float | Iterable[float] | None = (),
    fine_gray: bool = False,
    predict: str | PathLike[str] | Frame | ArrowStream | None = None,
    ties: Literal["efron", "breslow"] | None = None,
    changing: str | Iterable[str] | None = (),
    change_at: float | Iterable[float] | None = (),
    time: str = "time",
    status: str = "status",
    cause: str | float | Iterable[str | float] | None = None,
    censored: str | float | Iterable[str | float] | None = None,
    start: str | None = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    imputation: str | None = None,
    id: str | None = None,
    exits: str | Iterable[str] | None = (),
    period_column: str | None = None,
    visits: str | PathLike[str] | Frame | ArrowStream | None = None,
    visits_table: str | None = None,
    visit_time: str | None = None,
    visit_name: str | None = None,
    visit_value: str | None = None,
    repeats: Literal["refuse", "mean", "min", "max"] = "refuse",
    where: str | Iterable[str] | Mapping[Any, str] | None = None,
    by: str | None = None,
    describe: str | Iterable[str] | None = (),
    missing: Literal["refuse", "drop", "rows", "indicator"] = "refuse",
    categories: Literal["sorted", "declared"] | None = None,
    label_clash: Literal["labels", "codes"] | None = None,
    robust: bool = False,
    cluster: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 1,
    report: str | PathLike[str] | None = None,
    format: Literal["table", "csv", "json", "parquet"] | None = None,
    output: str | PathLike[str] | None = None,
    plot: str | PathLike[str] | None = None,
    output_table: str | None = None,
    if_exists: Literal["refuse", "replace", "append"] = "refuse",
    show_sql: bool = False,
    min_cell: int | None = None,
    details: bool = False,
    labels: str | Iterable[str] | Mapping[str, str | Mapping[Any, str]] | None = (),
    time_unit: str | None = None,
    title: str | None = None,
    origin: str | None = None,
    unit: Literal["days", "months", "years"] = "days",
    closing_date: str | date | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    date_epoch: str | date | None = None,
    time_zone: str | None = None,
    table: str | None = None,
    copy_locally: bool = False,
    sheet: str | None = None,
    visits_sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]] | None = None,
    detection_limits: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | PathLike[str] | None = None,
) -> Result:
    """Fit a Cox or Fine–Gray regression, also to right-truncated data.

    Competing events count as censoring, so the hazard ratios are cause-specific, unless `fine_gray=True`. The method
    for right truncation is that of Vakulenko-Lagun, Mandel and Betensky (2019).

    Parameters
    ----------
    data : path, URL or frame
        A file, a folder, a glob or a database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame.
    model : str, required
        The model's terms, such as 'age + sex + strata(site)'.
    at : float or list, optional
        The times at which to report the baseline hazard, and any predictions.
    baseline : bool, default False
        Report the baseline hazard at every event time.
    truncation : str, optional
        For right-truncated data, the column with the latest time at which each event could have been seen.
    a0 : float or list, optional
        With `truncation=`, the supposed chances of an event beyond the longest window, when every covariate is 0.
    fine_gray : bool, default False
        Fit the Fine–Gray model of the subdistribution hazard, where events compete.
    predict : str, path or frame, optional
        A table with a row of covariates for each profile. Their risks are reported at the times in `at=`.
    ties : {'efron', 'breslow'}, optional
        The rule for tied times. The default is efron, or breslow with `a0=`.
    changing : str or list, optional
        The terms whose coefficients may change at the times in `change_at=`.
    change_at : float or list, optional
        The times at which the terms in `changing=` get new coefficients.
    time : str, default 'time'
        The column with the time at which follow-up ends.
    status : str, default 'status'
        The column with a code for how follow-up ends.
    cause : str, float or list, optional
        The status codes of the event of interest. The default is 1.
    censored : str, float or list, optional
        The status codes of censoring. The default is 0. Any other code is a competing event.
    start : str, optional
        The column with each row's starting time, for delayed entry or several rows a subject.
    weights : str, optional
        The column of case weights. Without `weight_type=`, they are treated as in R's coxph.
    weight_type : {'frequency', 'sampling'}, optional
        Whether a case weight counts identical people, or is a sampling weight, which implies `robust=True`.
    imputation : str, optional
        The column that numbers stacked imputed data sets. Their results are pooled by Rubin's rules.
    id : str, optional
        The column that identifies the subject. The default is id, if there is one.
    exits : str or list, optional
        One column of times or dates for each way of leaving, in place of `time=` and `status=`. The earliest
        counts.
    period_column : str, optional
        The column that numbers each row's period, from 0 or 1, in place of `start=` and `time=`.
    visits : str, path or frame, optional
        A table of repeated measurements, with a row for each visit. Dispensings need a study file instead.
    visits_table : str, optional
        The name of the visits' table, if they are in a database.
    visit_time : str, optional
        The column with the time of each visit.
    visit_name : str, optional
        The column that says what was measured, if the visits have a row for each measurement.
    visit_value : str, optional
        The column with the measured value, to go with `visit_name=`.
    repeats : {'refuse', 'mean', 'min', 'max'}, default 'refuse'
        What to do if a subject has different values of one measurement at one time.
    where : str, list or dict, optional
        Keep only the subjects who meet this condition, such as 'age >= 50'. Several are counted in order. It may be
        a dict, such as ``{"adults": "age >= 18"}``.
    by : str, optional
        Analyse each subgroup of this column, and test whether they differ.
    describe : str or list, optional
        Add a Table 1 of these columns at baseline. Write C(x) to count a number's values as categories.
    missing : {'refuse', 'drop', 'rows', 'indicator'}, default 'refuse'
        What to do with missing values: refuse them, drop the subjects who have them, drop only their rows (in cox
        and curve), or give the models an indicator of being missing.
    categories : {'sorted', 'declared'}, optional
        How to order the levels of a factor. By default they are sorted, with a warning if the data declares another
        order.
    label_clash : {'labels', 'codes'}, optional
        Which of the two to use, if a column's value labels look like its codes.
    robust : bool, default False
        Use the robust (sandwich) variance, by subject.
    cluster : str, optional
        The column of clusters, such as hospitals. The variance and the bootstrap allow for them.
    level : float, default 0.95
        The confidence level.
    bootstrap : int, default 0
        The number of bootstrap replicates, for percentile intervals. Each refits every model.
    seed : int, default 1
        The seed of every random number.
    report : str or path, optional
        Write a report to this HTML file, which opens offline.
    format : {'table', 'csv', 'json', 'parquet'}, optional
        The format of the result. By default it follows the extension of `output=`, and is otherwise a table to
        read.
    output : str or path, optional
        Write the result to this file.
    plot : str or path, optional
        Write the plots to this PNG, SVG or PDF file.
    output_table : str, optional
        Write the result to this table of the data's database.
    if_exists : {'refuse', 'replace', 'append'}, default 'refuse'
        What to do if an output table exists already.
    show_sql : bool, default False
        Have the command print every query, with its time, on standard error.
    min_cell : int, optional
        For disclosure control, round counts to multiples of this, and withhold what rests on fewer people.
    details : bool, default False
        Print every estimate, model and diagnostic.
    labels : str, list or dict, optional
        The names to show for values and columns, as in 'status:2=death,trt:0=placebo,bili=Bilirubin'. It may be a
        dict, such as ``{"trt": {0: "placebo"}, "bili": "Bilirubin"}``.
    time_unit : str, optional
        The unit that the times are in, such as days; or a unit to show them in, with its length: years=365.25.
    title : str, optional
        The title of the output, the report and the main plot.
    origin : str, optional
        The column with the date that is time zero. The columns of times then hold dates.
    unit : {'days', 'months', 'years'}, default 'days'
        The unit of the time since `origin=`, and of a column of durations.
    closing_date : str or date, optional
        The study's last day. Everyone who is still followed is censored then.
    date_order : {'dmy', 'mdy'}, optional
        Whether 01/02/2015 starts with the day or the month.
    date_epoch : str or date, optional
        The date of day 0, if dates are stored as plain numbers of days.
    time_zone : str, optional
        The time zone of the plain dates, such as Europe/Oslo, if they are compared with timestamps that have one.
    table : str, optional
        The table or view to read from a database, or the file to read from a zip archive.
    copy_locally : bool, default False
        Copy the columns in use to this machine, from a read replica or a database that cannot run the analysis.
    sheet : str, optional
        The sheet to read, if the data is a workbook.
    visits_sheet : str, optional
        The sheet that holds the visits.
    encoding : str, optional
        The encoding of a text file, such as cp1250. By default it is detected.
    delimiter : str, optional
        The character between a text file's fields. By default it is detected.
    decimal : {'.', ','}, optional
        The decimal mark. By default it is detected.
    header_row : int, optional
        The number of the line that holds the columns' names. By default it is detected.
    na_values : str, float, list or dict, optional
        Values that mean missing, in every column (999) or in one (age=99). In text files, the default is NA, N/A,
        #N/A, NULL, NaN and a full stop. It may be a dict, such as ``{"age": [99, 999]}``.
    detection_limits : bool, default False
        Read a covariate's <1.5 or >90 as the limit itself, 1.5 or 90.
    memory_limit : str, optional
        The most memory that DuckDB may use, such as 2GB. Beyond that, it works on disk.
    threads : int, optional
        The number of threads. The default is one for each core.
    temp_dir : str or path, optional
        The folder for scratch files. The default is the system's own.

    Returns
    -------
    Result
        Print it for the answer and the warnings. Its `headline` has the numbers to report, and its `table` all of them.

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("registry", output="registry")
    >>> result = dr_engine.cox("registry/subjects.csv", model="a + x1 + x2")
    >>> result.headline[["term", "estimate", "lower", "upper"]].round(2)
      term  estimate  lower  upper
    0    a      0.78   0.68   0.90
    1   x1      1.60   1.49   1.72
    2   x2      1.25   1.16   1.34
    """

def ate(
    data: str | PathLike[str] | Frame | ArrowStream,
    *,
    treatment: str,
    at: float | Iterable[float] | None = (),
    reference: str | float | None = None,
    method: Literal["gformula", "iptw", "aiptw"] | Iterable[Literal["gformula", "iptw", "aiptw"]] | None = (
        "gformula",
        "iptw",
        "aiptw",
    ),
    horizon: float | None = None,
    among: str | float | None = None,
    overlap: bool = False,
    trim: float | None = None,
    covariates: str | Iterable[str] | None = (),
    event_model: str | None = None,
    competing_model: str | Iterable[str] | None = (),
    censoring_model: str | Iterable[str] | None = None,
    treatment_model: str | None = None,
    ties: Literal["efron", "breslow"] = "efron",
    adapt: bool = False,
    candidates: str | Iterable[str] | None = (),
    no_check: bool = False,
    truncate_weights: float | None = None,
    competing_risks: bool = False,
    hazard_ratio: bool = False,
    rates: bool = False,
    time: str = "time",
    status: str = "status",
    cause: str | float | Iterable[str | float] | None = None,
    censored: str | float | Iterable[str | float] | None = None,
    id: str | None = None,
    start: str | None = None,
    exits: str | Iterable[str] | None = (),
    period_column: str | None = None,
    visits: str | PathLike[str] | Frame | ArrowStream | None = None,
    visits_table: str | None = None,
    visit_time: str | None = None,
    visit_name: str | None = None,
    visit_value: str | None = None,
    repeats: Literal["refuse", "mean", "min", "max"] = "refuse",
    where: str | Iterable[str] | Mapping[Any, str] | None = None,
    by: str | None = None,
    describe: str | Iterable[str] | None = (),
    missing: Literal["refuse", "drop", "rows", "indicator"] = "refuse",
    categories: Literal["sorted", "declared"] | None = None,
    label_clash: Literal["labels", "codes"] | None = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    imputation: str | None = None,
    bands: bool = False,
    cluster: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 1,
    report: str | PathLike[str] | None = None,
    format: Literal["table", "csv", "json", "parquet"] | None = None,
    output: str | PathLike[str] | None = None,
    plot: str | PathLike[str] | None = None,
    output_table: str | None = None,
    if_exists: Literal["refuse", "replace", "append"] = "refuse",
    show_sql: bool = False,
    min_cell: int | None = None,
    weights_table: str | None = None,
    weights_output: str | PathLike[str] | None = None,
    details: bool = False,
    labels: str | Iterable[str] | Mapping[str, str | Mapping[Any, str]] | None = (),
    time_unit: str | None = None,
    title: str | None = None,
    origin: str | None = None,
    unit: Literal["days", "months", "years"] = "days",
    closing_date: str | date | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    date_epoch: str | date | None = None,
    time_zone: str | None = None,
    table: str | None = None,
    copy_locally: bool = False,
    sheet: str | None = None,
    visits_sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]] | None = None,
    detection_limits: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | PathLike[str] | None = None,
) -> Result:
    """Estimate the average effect of a treatment on risk, with confounding, censoring and competing events.

    The treatment and the covariates are those at baseline. The method to report, `aiptw`, is consistent if the outcome
    models are right, or if the treatment and censoring models are (Ozenne et al., 2020). Standard errors allow for the
    fit of every model. An event comes before a censoring at the same time. Give the times to report in `at`, or a
    `horizon`.

    Parameters
    ----------
    data : path, URL or frame
        A file, a folder, a glob or a database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame.
    treatment : str, required
        The column of the treatment, which has two or more levels.
    at : float or list, optional
        The times at which to report the risks. Give these, or `horizon=`.
    reference : str or float, optional
        The level of the treatment to compare the others with. The default is the first.
    method : {'gformula', 'iptw', 'aiptw'} or list, optional
        The estimators, from gformula, iptw, aiptw. The default is all three.
    horizon : float, optional
        End everyone's follow-up at this time, before any model is fitted.
    among : str or float, optional
        Estimate the risks in those who had this level of the treatment.
    overlap : bool, default False
        Estimate the risks in the overlap population, who could have had any treatment.
    trim : float, optional
        Leave out those whose chance of some level of the treatment is below this.
    covariates : str or list, optional
        The covariates, as columns or terms such as log(x). Every model has them, unless it is given its own.
    event_model : str, optional
        The terms of the Cox model of the event.
    competing_model : str or list, optional
        The terms of each competing cause's Cox model, or 'CODE ~ terms' for one. The default is the event model's.
    censoring_model : str or list, optional
        The terms of the Cox model of censoring, or 'CODE ~ terms' for one reason for it.
    treatment_model : str, optional
        The terms of the logistic model of the treatment.
    ties : {'efron', 'breslow'}, default 'efron'
        The rule for tied times in fitting the Cox models.
    adapt : bool, default False
        Add the splines, products and thresholds that the data shows the models to need.
    candidates : str or list, optional
        More columns that the models may take, such as dx_*. This implies `adapt=True`.
    no_check : bool, default False
        Skip the check for curves and products that the models lack.
    truncate_weights : float, optional
        Cap the weights at this value or, if it is below 1, at this quantile.
    competing_risks : bool, default False
        Add the risk of any competing event.
    hazard_ratio : bool, default False
        Add the hazard ratio, as an average over the follow-up.
    rates : bool, default False
        Add the crude rates of the event, and their ratios.
    time : str, default 'time'
        The column with the time at which follow-up ends.
    status : str, default 'status'
        The column with a code for how follow-up ends.
    cause : str, float or list, optional
        The status codes of the event of interest. The default is 1.
    censored : str, float or list, optional
        The status codes of censoring. The default is 0. Any other code is a competing event.
    id : str, optional
        The column that identifies the subject. The default is id, if there is one.
    start : str, optional
        The column with each row's starting time, for delayed entry or several rows a subject.
    exits : str or list, optional
        One column of times or dates for each way of leaving, in place of `time=` and `status=`. The earliest
        counts.
    period_column : str, optional
        The column that numbers each row's period, from 0 or 1, in place of `start=` and `time=`.
    visits : str, path or frame, optional
        A table of repeated measurements, with a row for each visit. Dispensings need a study file instead.
    visits_table : str, optional
        The name of the visits' table, if they are in a database.
    visit_time : str, optional
        The column with the time of each visit.
    visit_name : str, optional
        The column that says what was measured, if the visits have a row for each measurement.
    visit_value : str, optional
        The column with the measured value, to go with `visit_name=`.
    repeats : {'refuse', 'mean', 'min', 'max'}, default 'refuse'
        What to do if a subject has different values of one measurement at one time.
    where : str, list or dict, optional
        Keep only the subjects who meet this condition, such as 'age >= 50'. Several are counted in order. It may be
        a dict, such as ``{"adults": "age >= 18"}``.
    by : str, optional
        Analyse each subgroup of this column, and test whether they differ.
    describe : str or list, optional
        Add a Table 1 of these columns at baseline. Write C(x) to count a number's values as categories.
    missing : {'refuse', 'drop', 'rows', 'indicator'}, default 'refuse'
        What to do with missing values: refuse them, drop the subjects who have them, drop only their rows (in cox
        and curve), or give the models an indicator of being missing.
    categories : {'sorted', 'declared'}, optional
        How to order the levels of a factor. By default they are sorted, with a warning if the data declares another
        order.
    label_clash : {'labels', 'codes'}, optional
        Which of the two to use, if a column's value labels look like its codes.
    weights : str, optional
        The column of case weights. It needs `weight_type=`.
    weight_type : {'frequency', 'sampling'}, optional
        Whether a case weight counts identical people, or is the sampling weight of one.
    imputation : str, optional
        The column that numbers stacked imputed data sets. Their results are pooled by Rubin's rules.
    bands : bool, default False
        Add confidence bands that hold at all the reported times at once.
    cluster : str, optional
        The column of clusters, such as hospitals. The variance and the bootstrap allow for them.
    level : float, default 0.95
        The confidence level.
    bootstrap : int, default 0
        The number of bootstrap replicates, for percentile intervals. Each refits every model.
    seed : int, default 1
        The seed of every random number.
    report : str or path, optional
        Write a report to this HTML file, which opens offline.
    format : {'table', 'csv', 'json', 'parquet'}, optional
        The format of the result. By default it follows the extension of `output=`, and is otherwise a table to
        read.
    output : str or path, optional
        Write the result to this file.
    plot : str or path, optional
        Write the plots to this PNG, SVG or PDF file.
    output_table : str, optional
        Write the result to this table of the data's database.
    if_exists : {'refuse', 'replace', 'append'}, default 'refuse'
        What to do if an output table exists already.
    show_sql : bool, default False
        Have the command print every query, with its time, on standard error.
    min_cell : int, optional
        For disclosure control, round counts to multiples of this, and withhold what rests on fewer people.
    weights_table : str, optional
        Write the weights to this table of the data's database.
    weights_output : str or path, optional
        Write the weights to this Parquet file.
    details : bool, default False
        Print every estimate, model and diagnostic.
    labels : str, list or dict, optional
        The names to show for values and columns, as in 'status:2=death,trt:0=placebo,bili=Bilirubin'. It may be a
        dict, such as ``{"trt": {0: "placebo"}, "bili": "Bilirubin"}``.
    time_unit : str, optional
        The unit that the times are in, such as days; or a unit to show them in, with its length: years=365.25.
    title : str, optional
        The title of the output, the report and the main plot.
    origin : str, optional
        The column with the date that is time zero. The columns of times then hold dates.
    unit : {'days', 'months', 'years'}, default 'days'
        The unit of the time since `origin=`, and of a column of durations.
    closing_date : str or date, optional
        The study's last day. Everyone who is still followed is censored then.
    date_order : {'dmy', 'mdy'}, optional
        Whether 01/02/2015 starts with the day or the month.
    date_epoch : str or date, optional
        The date of day 0, if dates are stored as plain numbers of days.
    time_zone : str, optional
        The time zone of the plain dates, such as Europe/Oslo, if they are compared with timestamps that have one.
    table : str, optional
        The table or view to read from a database, or the file to read from a zip archive.
    copy_locally : bool, default False
        Copy the columns in use to this machine, from a read replica or a database that cannot run the analysis.
    sheet : str, optional
        The sheet to read, if the data is a workbook.
    visits_sheet : str, optional
        The sheet that holds the visits.
    encoding : str, optional
        The encoding of a text file, such as cp1250. By default it is detected.
    delimiter : str, optional
        The character between a text file's fields. By default it is detected.
    decimal : {'.', ','}, optional
        The decimal mark. By default it is detected.
    header_row : int, optional
        The number of the line that holds the columns' names. By default it is detected.
    na_values : str, float, list or dict, optional
        Values that mean missing, in every column (999) or in one (age=99). In text files, the default is NA, N/A,
        #N/A, NULL, NaN and a full stop. It may be a dict, such as ``{"age": [99, 999]}``.
    detection_limits : bool, default False
        Read a covariate's <1.5 or >90 as the limit itself, 1.5 or 90.
    memory_limit : str, optional
        The most memory that DuckDB may use, such as 2GB. Beyond that, it works on disk.
    threads : int, optional
        The number of threads. The default is one for each core.
    temp_dir : str or path, optional
        The folder for scratch files. The default is the system's own.

    Returns
    -------
    Result
        Print it for the answer and the warnings. Its `headline` has the numbers to report, and its `table` all of them.

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("registry", output="registry")
    >>> covariates = ["x1", "x2", "x3", "x4", "x5", "x6"]
    >>> result = dr_engine.ate("registry/subjects.csv", treatment="a", at=365, covariates=covariates)
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method         quantity   group  estimate
    0  aiptw             risk       0      0.08
    1  aiptw             risk       1      0.06
    2  aiptw  risk_difference  1 vs 0     -0.02
    3  aiptw       risk_ratio  1 vs 0      0.79
    """

def landmark(
    data: str | PathLike[str] | Frame | ArrowStream,
    *,
    state: str,
    informative: str | float | Iterable[str | float],
    at: float | Iterable[float] | None = (),
    bins: float | Iterable[float] | None = (),
    reference: str | float | None = None,
    method: Literal["km", "ipcw", "smart", "cox"] | Iterable[Literal["km", "ipcw", "smart", "cox"]] | None = (
        "km",
        "ipcw",
        "smart",
    ),
    strata: str | Iterable[str] | None = (),
    weight_at: Literal["before", "at"] = "before",
    time_grid: float | None = None,
    visits: str | PathLike[str] | Frame | ArrowStream | None = None,
    visit_time: str | None = None,
    time: str = "time",
    status: str = "status",
    cause: str | float | Iterable[str | float] | None = None,
    censored: str | float | Iterable[str | float] | None = None,
    id: str | None = None,
    start: str | None = None,
    exits: str | Iterable[str] | None = (),
    period_column: str | None = None,
    visits_table: str | None = None,
    visit_name: str | None = None,
    visit_value: str | None = None,
    repeats: Literal["refuse", "mean", "min", "max"] = "refuse",
    where: str | Iterable[str] | Mapping[Any, str] | None = None,
    by: str | None = None,
    describe: str | Iterable[str] | None = (),
    missing: Literal["refuse", "drop", "rows", "indicator"] = "refuse",
    categories: Literal["sorted", "declared"] | None = None,
    label_clash: Literal["labels", "codes"] | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 1,
    report: str | PathLike[str] | None = None,
    format: Literal["table", "csv", "json", "parquet"] | None = None,
    output: str | PathLike[str] | None = None,
    plot: str | PathLike[str] | None = None,
    output_table: str | None = None,
    if_exists: Literal["refuse", "replace", "append"] = "refuse",
    show_sql: bool = False,
    min_cell: int | None = None,
    details: bool = False,
    labels: str | Iterable[str] | Mapping[str, str | Mapping[Any, str]] | None = (),
    time_unit: str | None = None,
    title: str | None = None,
    origin: str | None = None,
    unit: Literal["days", "months", "years"] = "days",
    closing_date: str | date | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    date_epoch: str | date | None = None,
    time_zone: str | None = None,
    table: str | None = None,
    copy_locally: bool = False,
    sheet: str | None = None,
    visits_sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]] | None = None,
    detection_limits: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | PathLike[str] | None = None,
) -> Result:
    """Estimate survival from first reaching a state, when censoring depends on the state.

    The method to report, `smart`, is SmartKM. A state that is measured at time t applies after t, and an event comes
    before a censoring at the same time.

    Parameters
    ----------
    data : path, URL or frame
        A file, a folder, a glob or a database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame.
    state : str, required
        The column of the state or score, which changes over time.
    informative : str, float or list, required
        The status codes of the censoring that depends on the state.
    at : float or list, optional
        The times to report, counted from first reaching a state. The default is the whole curves.
    bins : float or list, optional
        Cut a score into states at these values. Each is the lowest value of a new state.
    reference : str or float, optional
        The state to compare the others with. The default is the first.
    method : {'km', 'ipcw', 'smart', 'cox'} or list, optional
        The estimators, from km, ipcw, smart, cox. The default is all but cox.
    strata : str or list, optional
        Estimate the censoring curves separately by these baseline columns, such as the region.
    weight_at : {'before', 'at'}, default 'before'
        Whether a weight reads the censoring curve just before each time, or at it.
    time_grid : float, optional
        Count the risk sets only at multiples of this time, which is faster. By default every event time has one.
    visits : str, path or frame, optional
        A table of repeated measurements, with a row for each visit. Dispensings need a study file instead.
    visit_time : str, optional
        The column with the time of each visit.
    time : str, default 'time'
        The column with the time at which follow-up ends.
    status : str, default 'status'
        The column with a code for how follow-up ends.
    cause : str, float or list, optional
        The status codes of the event of interest. The default is 1.
    censored : str, float or list, optional
        The status codes of censoring. The default is 0. Any other code is a competing event.
    id : str, optional
        The column that identifies the subject. The default is id, if there is one.
    start : str, optional
        The column with each row's starting time, for delayed entry or several rows a subject.
    exits : str or list, optional
        One column of times or dates for each way of leaving, in place of `time=` and `status=`. The earliest
        counts.
    period_column : str, optional
        The column that numbers each row's period, from 0 or 1, in place of `start=` and `time=`.
    visits_table : str, optional
        The name of the visits' table, if they are in a database.
    visit_name : str, optional
        The column that says what was measured, if the visits have a row for each measurement.
    visit_value : str, optional
        The column with the measured value, to go with `visit_name=`.
    repeats : {'refuse', 'mean', 'min', 'max'}, default 'refuse'
        What to do if a subject has different values of one measurement at one time.
    where : str, list or dict, optional
        Keep only the subjects who meet this condition, such as 'age >= 50'. Several are counted in order. It may be
        a dict, such as ``{"adults": "age >= 18"}``.
    by : str, optional
        Analyse each subgroup of this column, and test whether they differ.
    describe : str or list, optional
        Add a Table 1 of these columns at baseline. Write C(x) to count a number's values as categories.
    missing : {'refuse', 'drop', 'rows', 'indicator'}, default 'refuse'
        What to do with missing values: refuse them, drop the subjects who have them, drop only their rows (in cox
        and curve), or give the models an indicator of being missing.
    categories : {'sorted', 'declared'}, optional
        How to order the levels of a factor. By default they are sorted, with a warning if the data declares another
        order.
    label_clash : {'labels', 'codes'}, optional
        Which of the two to use, if a column's value labels look like its codes.
    cluster : str, optional
        The column of clusters, such as hospitals. The variance and the bootstrap allow for them.
    level : float, default 0.95
        The confidence level.
    bootstrap : int, default 0
        The number of bootstrap replicates, for percentile intervals. Each refits every model.
    seed : int, default 1
        The seed of every random number.
    report : str or path, optional
        Write a report to this HTML file, which opens offline.
    format : {'table', 'csv', 'json', 'parquet'}, optional
        The format of the result. By default it follows the extension of `output=`, and is otherwise a table to
        read.
    output : str or path, optional
        Write the result to this file.
    plot : str or path, optional
        Write the plots to this PNG, SVG or PDF file.
    output_table : str, optional
        Write the result to this table of the data's database.
    if_exists : {'refuse', 'replace', 'append'}, default 'refuse'
        What to do if an output table exists already.
    show_sql : bool, default False
        Have the command print every query, with its time, on standard error.
    min_cell : int, optional
        For disclosure control, round counts to multiples of this, and withhold what rests on fewer people.
    details : bool, default False
        Print every estimate, model and diagnostic.
    labels : str, list or dict, optional
        The names to show for values and columns, as in 'status:2=death,trt:0=placebo,bili=Bilirubin'. It may be a
        dict, such as ``{"trt": {0: "placebo"}, "bili": "Bilirubin"}``.
    time_unit : str, optional
        The unit that the times are in, such as days; or a unit to show them in, with its length: years=365.25.
    title : str, optional
        The title of the output, the report and the main plot.
    origin : str, optional
        The column with the date that is time zero. The columns of times then hold dates.
    unit : {'days', 'months', 'years'}, default 'days'
        The unit of the time since `origin=`, and of a column of durations.
    closing_date : str or date, optional
        The study's last day. Everyone who is still followed is censored then.
    date_order : {'dmy', 'mdy'}, optional
        Whether 01/02/2015 starts with the day or the month.
    date_epoch : str or date, optional
        The date of day 0, if dates are stored as plain numbers of days.
    time_zone : str, optional
        The time zone of the plain dates, such as Europe/Oslo, if they are compared with timestamps that have one.
    table : str, optional
        The table or view to read from a database, or the file to read from a zip archive.
    copy_locally : bool, default False
        Copy the columns in use to this machine, from a read replica or a database that cannot run the analysis.
    sheet : str, optional
        The sheet to read, if the data is a workbook.
    visits_sheet : str, optional
        The sheet that holds the visits.
    encoding : str, optional
        The encoding of a text file, such as cp1250. By default it is detected.
    delimiter : str, optional
        The character between a text file's fields. By default it is detected.
    decimal : {'.', ','}, optional
        The decimal mark. By default it is detected.
    header_row : int, optional
        The number of the line that holds the columns' names. By default it is detected.
    na_values : str, float, list or dict, optional
        Values that mean missing, in every column (999) or in one (age=99). In text files, the default is NA, N/A,
        #N/A, NULL, NaN and a full stop. It may be a dict, such as ``{"age": [99, 999]}``.
    detection_limits : bool, default False
        Read a covariate's <1.5 or >90 as the limit itself, 1.5 or 90.
    memory_limit : str, optional
        The most memory that DuckDB may use, such as 2GB. Beyond that, it works on disk.
    threads : int, optional
        The number of threads. The default is one for each core.
    temp_dir : str or path, optional
        The folder for scratch files. The default is the system's own.

    Returns
    -------
    Result
        Print it for the answer and the warnings. Its `headline` has the numbers to report, and its `table` all of them.

    Examples
    --------
    On this simulated waiting list, those with the higher score are more often taken for transplant, which is status 2.

    >>> import dr_engine
    >>> truth = dr_engine.simulate("waitlist", output="waitlist")
    >>> result = dr_engine.landmark(
    ...     "waitlist/subjects.csv", state="score", informative=2, at=30, visits="waitlist/visits.csv", visit_time="at"
    ... )
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method  quantity group  estimate
    0  smart  survival     1      0.69
    1  smart  survival     2      0.20
    """

def emulate(
    data: str | PathLike[str] | Frame | ArrowStream,
    *,
    treatment: str,
    at: float | Iterable[float] | None = (),
    period: float = 1.0,
    strategy: str | Iterable[str] | Mapping[Any, str] | None = (),
    untreated: str | float | None = None,
    compare: str | float | Iterable[str | float] | None = (),
    itt: bool = False,
    grace: int | None = None,
    grace_start: Literal["natural", "observed"] = "natural",
    eligible: str | Iterable[str] | Mapping[Any, str] | None = None,
    trials: int | None = None,
    washout: int | None = None,
    observed_before: int | None = None,
    pool_trials: bool = False,
    group: str | Iterable[str] | None = None,
    reference: str | float | None = None,
    method: Literal["km", "ipcw", "ice", "tmle"] | Iterable[Literal["km", "ipcw", "ice", "tmle"]] | None = (
        "km",
        "ipcw",
        "tmle",
    ),
    among: str | float | None = None,
    overlap: bool = False,
    trim: float | None = None,
    horizon: float | None = None,
    covariates: str | Iterable[str] | None = (),
    treatment_model: str | None = None,
    adapt: bool = False,
    candidates: str | Iterable[str] | None = (),
    no_check: bool = False,
    truncate_weights: float | None = None,
    censoring_model: str | Iterable[str] | None = (),
    event_model: str | None = None,
    competing_model: str | None = None,
    time_effect: Literal["step", "linear", "spline"] | None = None,
    knots: float | Iterable[float] | None = (),
    timing: Literal["auto", "grid"] = "auto",
    censoring_first: bool = False,
    completed: str | float | Iterable[str | float] | None = (),
    competing_risks: bool = False,
    hazard_ratio: bool = False,
    rates: bool = False,
    sensitivity: float | Iterable[float] | None = (),
    sensitive_to: str | float | Iterable[str | float] | None = (),
    visits: str | PathLike[str] | Frame | ArrowStream | None = None,
    visit_time: str | None = None,
    time: str = "time",
    status: str = "status",
    cause: str | float | Iterable[str | float] | None = None,
    censored: str | float | Iterable[str | float] | None = None,
    id: str | None = None,
    start: str | None = None,
    exits: str | Iterable[str] | None = (),
    period_column: str | None = None,
    visits_table: str | None = None,
    visit_name: str | None = None,
    visit_value: str | None = None,
    repeats: Literal["refuse", "mean", "min", "max"] = "refuse",
    where: str | Iterable[str] | Mapping[Any, str] | None = None,
    by: str | None = None,
    describe: str | Iterable[str] | None = (),
    missing: Literal["refuse", "drop", "rows", "indicator"] = "refuse",
    categories: Literal["sorted", "declared"] | None = None,
    label_clash: Literal["labels", "codes"] | None = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    imputation: str | None = None,
    bands: bool = False,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 1,
    cluster: str | None = None,
    report: str | PathLike[str] | None = None,
    format: Literal["table", "csv", "json", "parquet"] | None = None,
    output: str | PathLike[str] | None = None,
    plot: str | PathLike[str] | None = None,
    output_table: str | None = None,
    if_exists: Literal["refuse", "replace", "append"] = "refuse",
    show_sql: bool = False,
    min_cell: int | None = None,
    weights_table: str | None = None,
    weights_output: str | PathLike[str] | None = None,
    details: bool = False,
    labels: str | Iterable[str] | Mapping[str, str | Mapping[Any, str]] | None = (),
    time_unit: str | None = None,
    title: str | None = None,
    origin: str | None = None,
    unit: Literal["days", "months", "years"] = "days",
    closing_date: str | date | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    date_epoch: str | date | None = None,
    time_zone: str | None = None,
    table: str | None = None,
    copy_locally: bool = False,
    sheet: str | None = None,
    visits_sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    na_values: str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]] | None = None,
    detection_limits: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | PathLike[str] | None = None,
) -> Result:
    """Estimate the risk under treatment strategies, as in a target trial, with time-varying confounding.

    Every eligible subject is cloned into every strategy, and a clone leaves at the start of the first period that
    breaks it. A period's treatment is taken to be decided after its covariates. The method to report, `tmle`, is
    consistent if the treatment and censoring models are right, or if the outcome regressions are. Give the times to
    report in `at`, or a `horizon`.

    Parameters
    ----------
    data : path, URL or frame
        A file, a folder, a glob or a database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame.
    treatment : str, required
        The column of the treatment, which may change over time.
    at : float or list, optional
        The times to report, each the end of a period. Give these, or `horizon=` for every period up to it.
    period : float, default 1.0
        The length of the periods into which follow-up is cut, in the data's unit of time.
    strategy : str, list or dict, optional
        A strategy's name, and the condition that must hold in every period. By default there is one for always
        taking each level. It may be a dict, such as ``{"never": "drug == 0", "always": "drug == 1"}``.
    untreated : str or float, optional
        The level of the treatment that everyone has before follow-up. The default is the first in sort order.
    compare : str, float or list, optional
        Compare only these levels of the treatment. The first is the reference.
    itt : bool, default False
        Estimate the intention-to-treat effect, by setting the treatment in the first period only.
    grace : int, optional
        A grace period: the treatment may start in any of this many periods.
    grace_start : {'natural', 'observed'}, default 'natural'
        When people start in a grace period: when they naturally would, and otherwise in its last period; or at
        random, with the timing observed in those who start within it.
    eligible : str, list or dict, optional
        A condition for entering the trial, on the values at its start. Several are counted in order. It may be a
        dict, such as ``{"raised marker": "marker > 0"}``.
    trials : int, optional
        Run sequential trials: start one among the untreated in each of this many periods.
    washout : int, optional
        Let people enter a trial after this many untreated periods. By default they must never have been treated.
    observed_before : int, optional
        Let people enter a trial only once they have been followed for this many periods.
    pool_trials : bool, default False
        Let early trials stand for late ones, assuming that calendar time matters only through the covariates.
    group : str or list, optional
        Run the strategies within each group of these columns, such as an assigned arm.
    reference : str or float, optional
        The strategy or group to compare the others with. The default is the first.
    method : {'km', 'ipcw', 'ice', 'tmle'} or list, optional
        The estimators, from km, ipcw, ice, tmle. The default is all but ice.
    among : str or float, optional
        Estimate the risks in those who had this level of the treatment.
    overlap : bool, default False
        Estimate the risks in the overlap population, who could have had any treatment.
    trim : float, optional
        Leave out those whose chance of some level of the treatment is below this.
    horizon : float, optional
        The time up to which the models are fitted. The default is the last time in `at=`.
    covariates : str or list, optional
        The covariates, as columns or terms such as log(x). Every model has them, unless it is given its own.
    treatment_model : str, optional
        The terms of the model of the chance of treatment.
    adapt : bool, default False
        Add the splines, products and thresholds that the data shows the models to need.
    candidates : str or list, optional
        More columns that the models may take, such as dx_*. This implies `adapt=True`.
    no_check : bool, default False
        Skip the check for curves and products that the models lack.
    truncate_weights : float, optional
        Cap the weights at this value or, if it is below 1, at this quantile.
    censoring_model : str or list, optional
        The terms of the model of censoring, or 'CODE ~ terms' for one reason for it.
    event_model : str, optional
        The terms of the model of the event's hazard.
    competing_model : str, optional
        The terms of the model of the competing events' hazard. The default is the event model's.
    time_effect : {'step', 'linear', 'spline'}, optional
        How each model depends on time. The default is step for up to 12 periods, and spline for more.
    knots : float or list, optional
        The knots of a spline time effect.
    timing : {'auto', 'grid'}, default 'auto'
        Whether to keep the order of dated records within a period (auto), or read them only at its ends (grid).
    censoring_first : bool, default False
        Take censoring to come before the event within a period, and not after it.
    completed : str, float or list, optional
        With `censoring_first=True`, the status codes of those who completed follow-up at its last time. By default
        all who are censored then did.
    competing_risks : bool, default False
        Add the risk of any competing event.
    hazard_ratio : bool, default False
        Add the hazard ratio, as an average over the follow-up.
    rates : bool, default False
        Add the crude rates of the event, and their ratios.
    sensitivity : float or list, optional
        Add a sensitivity analysis, in which the censored have these multiples of the hazard of similar stayers.
    sensitive_to : str, float or list, optional
        The status codes of the censoring that `sensitivity=` is about. The default is all of them.
    visits : str, path or frame, optional
        A table of repeated measurements, with a row for each visit. Dispensings need a study file instead.
    visit_time : str, optional
        The column with the time of each visit.
    time : str, default 'time'
        The column with the time at which follow-up ends.
    status : str, default 'status'
        The column with a code for how follow-up ends.
    cause : str, float or list, optional
        The status codes of the event of interest. The default is 1.
    censored : str, float or list, optional
        The status codes of censoring. The default is 0. Any other code is a competing event.
    id : str, optional
        The column that identifies the subject. The default is id, if there is one.
    start : str, optional
        The column with each row's starting time, for delayed entry or several rows a subject.
    exits : str or list, optional
        One column of times or dates for each way of leaving, in place of `time=` and `status=`. The earliest
        counts.
    period_column : str, optional
        The column that numbers each row's period, from 0 or 1, in place of `start=` and `time=`.
    visits_table : str, optional
        The name of the visits' table, if they are in a database.
    visit_name : str, optional
        The column that says what was measured, if the visits have a row for each measurement.
    visit_value : str, optional
        The column with the measured value, to go with `visit_name=`.
    repeats : {'refuse', 'mean', 'min', 'max'}, default 'refuse'
        What to do if a subject has different values of one measurement at one time.
    where : str, list or dict, optional
        Keep only the subjects who meet this condition, such as 'age >= 50'. Several are counted in order. It may be
        a dict, such as ``{"adults": "age >= 18"}``.
    by : str, optional
        Analyse each subgroup of this column, and test whether they differ.
    describe : str or list, optional
        Add a Table 1 of these columns at baseline. Write C(x) to count a number's values as categories.
    missing : {'refuse', 'drop', 'rows', 'indicator'}, default 'refuse'
        What to do with missing values: refuse them, drop the subjects who have them, drop only their rows (in cox
        and curve), or give the models an indicator of being missing.
    categories : {'sorted', 'declared'}, optional
        How to order the levels of a factor. By default they are sorted, with a warning if the data declares another
        order.
    label_clash : {'labels', 'codes'}, optional
        Which of the two to use, if a column's value labels look like its codes.
    weights : str, optional
        The column of case weights. It needs `weight_type=`.
    weight_type : {'frequency', 'sampling'}, optional
        Whether a case weight counts identical people, or is the sampling weight of one.
    imputation : str, optional
        The column that numbers stacked imputed data sets. Their results are pooled by Rubin's rules.
    bands : bool, default False
        Add confidence bands that hold at all the reported times at once.
    level : float, default 0.95
        The confidence level.
    bootstrap : int, default 0
        The number of bootstrap replicates, for percentile intervals. Each refits every model.
    seed : int, default 1
        The seed of every random number.
    cluster : str, optional
        The column of clusters, such as hospitals. The variance and the bootstrap allow for them.
    report : str or path, optional
        Write a report to this HTML file, which opens offline.
    format : {'table', 'csv', 'json', 'parquet'}, optional
        The format of the result. By default it follows the extension of `output=`, and is otherwise a table to
        read.
    output : str or path, optional
        Write the result to this file.
    plot : str or path, optional
        Write the plots to this PNG, SVG or PDF file.
    output_table : str, optional
        Write the result to this table of the data's database.
    if_exists : {'refuse', 'replace', 'append'}, default 'refuse'
        What to do if an output table exists already.
    show_sql : bool, default False
        Have the command print every query, with its time, on standard error.
    min_cell : int, optional
        For disclosure control, round counts to multiples of this, and withhold what rests on fewer people.
    weights_table : str, optional
        Write the weights to this table of the data's database.
    weights_output : str or path, optional
        Write the weights to this Parquet file.
    details : bool, default False
        Print every estimate, model and diagnostic.
    labels : str, list or dict, optional
        The names to show for values and columns, as in 'status:2=death,trt:0=placebo,bili=Bilirubin'. It may be a
        dict, such as ``{"trt": {0: "placebo"}, "bili": "Bilirubin"}``.
    time_unit : str, optional
        The unit that the times are in, such as days; or a unit to show them in, with its length: years=365.25.
    title : str, optional
        The title of the output, the report and the main plot.
    origin : str, optional
        The column with the date that is time zero. The columns of times then hold dates.
    unit : {'days', 'months', 'years'}, default 'days'
        The unit of the time since `origin=`, and of a column of durations.
    closing_date : str or date, optional
        The study's last day. Everyone who is still followed is censored then.
    date_order : {'dmy', 'mdy'}, optional
        Whether 01/02/2015 starts with the day or the month.
    date_epoch : str or date, optional
        The date of day 0, if dates are stored as plain numbers of days.
    time_zone : str, optional
        The time zone of the plain dates, such as Europe/Oslo, if they are compared with timestamps that have one.
    table : str, optional
        The table or view to read from a database, or the file to read from a zip archive.
    copy_locally : bool, default False
        Copy the columns in use to this machine, from a read replica or a database that cannot run the analysis.
    sheet : str, optional
        The sheet to read, if the data is a workbook.
    visits_sheet : str, optional
        The sheet that holds the visits.
    encoding : str, optional
        The encoding of a text file, such as cp1250. By default it is detected.
    delimiter : str, optional
        The character between a text file's fields. By default it is detected.
    decimal : {'.', ','}, optional
        The decimal mark. By default it is detected.
    header_row : int, optional
        The number of the line that holds the columns' names. By default it is detected.
    na_values : str, float, list or dict, optional
        Values that mean missing, in every column (999) or in one (age=99). In text files, the default is NA, N/A,
        #N/A, NULL, NaN and a full stop. It may be a dict, such as ``{"age": [99, 999]}``.
    detection_limits : bool, default False
        Read a covariate's <1.5 or >90 as the limit itself, 1.5 or 90.
    memory_limit : str, optional
        The most memory that DuckDB may use, such as 2GB. Beyond that, it works on disk.
    threads : int, optional
        The number of threads. The default is one for each core.
    temp_dir : str or path, optional
        The folder for scratch files. The default is the system's own.

    Returns
    -------
    Result
        Print it for the answer and the warnings. Its `headline` has the numbers to report, and its `table` all of them.

    Examples
    --------
    >>> import dr_engine
    >>> truth = dr_engine.simulate("therapy", output="therapy")
    >>> result = dr_engine.emulate(
    ...     "therapy/subjects.csv",
    ...     treatment="drug",
    ...     at=12,
    ...     strategy={"never": "drug == 0", "always": "drug == 1"},
    ...     covariates=["x1", "x2", "x3", "marker", "flag"],
    ...     visits="therapy/visits.csv",
    ...     visit_time="at",
    ... )
    >>> result.headline[["method", "quantity", "group", "estimate"]].round(2)
      method         quantity            group  estimate
    0   tmle             risk            never      0.17
    1   tmle             risk           always      0.12
    2   tmle  risk_difference  always vs never     -0.05
    3   tmle       risk_ratio  always vs never      0.71
    """
