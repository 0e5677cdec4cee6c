"""The estimators and the baselines of Buathong et al. (2024), as published."""
