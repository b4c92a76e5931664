"""The score methods: their statistics, and the inversion that gives an interval."""

from jaxlik.plugins.rates.score.statistic import ScoreMethod as ScoreMethod
