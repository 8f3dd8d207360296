"""Model, Fit and Forecast, with the priors, formulas, sampling and storage behind them."""
