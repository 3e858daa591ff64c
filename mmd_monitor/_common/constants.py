"""The constants that decide a verdict, a failed check, the order of findings, or a stop. Each has its reason.

A size that shapes only one family of axes or one search, such as its number of rows, stands beside that code.
"""

# The verdict and the score.
SIGNIFICANT = 0.01  # Under this p-value, the samples differ from the real data.
CLOSE = 0.005  # A bound under this is close. It is about the MMD² of a shift by 0.14 standard deviations.
TIED = 0.05  # From this p-value on, a candidate is tied with the best one.
NEGLIGIBLE = 0.001  # An aspect's MMD² hardly counts below this, which is about one axis's noise at the usual sizes.
TIE_SAFETY = 1.1  # The error of a difference is itself an estimate, to first order. This factor keeps the stated level.
# The kernel's bandwidths, for ranks between 0 and 1. The first detects a shift, and the second a local fault.
RANK_BANDWIDTHS = (0.3, 0.03)
TAIL_SHARES = (0.0, 0.001, 0.005, 0.02, 0.05)  # A tail begins where this share of the real values lies beyond it.
# The tails' share of the overall error rate. They need little, since a fault in a tail gives a very small p-value.
TAILS_WEIGHT = 0.1
MOST_WEIGHT = 50  # The largest kernel weight. With it, a flag that is wrong in 1% of the samples has an MMD² of 0.01.
ROUNDING = 1e-6  # On a constant axis, rounding alone can give an MMD² up to this, with a band of no width.

# The counted checks.
CHANCE = 1e-3  # The highest probability that a check fails a perfect generator, over all of its tests together.
LEAST_SHARE = 0.005  # A smaller share of bad samples fails no check, since a user would simply drop them.
FEW_SAMPLES = 0.25  # A fault in a larger share of the samples is no matter of outliers or of a tail.
# A check that has just failed keeps failing up to this level. Else a share near the limit of the test would pass on the
# first lucky draw of a long run.
STILL_FAILING = 0.03
# A tail fails if it is this many times too common or too rare. A shift or a change of spread that is close does less.
TAIL_RATIO = 3
CLASS_TAIL = 0.1  # A class has too few rows for a smaller tail.
FLAG_VALUES = 12  # A column with at most this many distinct values is a flag or a code, so each value is counted.
LOST = 5  # A value that is this many times too rare counts as lost. A smaller shortfall is left to MMD².
THIN = 2.5  # A cluster that is this many times too rare is named, unless a shift or noise explains that.
# Values count as lost if under 70% of the expected distinct values occur, and the gap is at least 5 standard errors.
LOST_VARIETY, VARIETY_SIGMAS = 0.7, 5
# A part is named if it is 1.5 times too rare, and fails a counted check from 2 on. A shift that is close gives 1.35.
RARE_PART, LOST_PART = 1.5, 2

# Variety.
# The mean of the kernel that measures diversity, among real rows. Each row then sees its nearest 2% of the data.
KERNEL_MEAN = 0.02
# The kernel's share of the overall error rate. It is the only test of fine patterns among several dimensions.
KERNEL_WEIGHT = 0.4
LEAST_DIVERSITY = 0.01  # Lower values all mean the same: a generator that has collapsed to a point.
# Under this diversity, the score is raised in proportion. Above it, the axes rank checkpoints as well as judges do.
LOW_DIVERSITY = 0.2
SHRUNK = 1 / 3  # Samples have collapsed if their median squared distance is under this share of the real one.
# Two samples are close if only these shares of the real pairs are closer. The first shows a few hundred patterns, and
# the last shows a few dozen under heavy noise.
CLOSE_SHARES = (0.0003, 0.001, 0.003, 0.01)
CROWDED = 4  # Samples have collapsed if this many times too many pairs are close. Blur gives up to about 3.
REPEATED = 0.1  # Samples have collapsed if this share of them equals an earlier one, beyond what real rows do.

# Copies.
PLAINLY_COPIED = 0.05  # From this share of near copies on, a generator cannot converge. Fresh samples stay under 0.02.
# The threshold is this quantile of the real rows' ρ. A higher one would find noisier copies, but its false flags would
# hide a small share of copies.
COPY_QUANTILE = 0.002
NEARLY_EXACT = 0.02  # Hardly any fresh sample has a ρ under this share of the threshold, unless it equals a real row.
COPY_CHANCE = 1e-4  # The level of the test for copies. None of a run's many evaluations should fail it by chance.

# Overfitting. A mild one is named, but a model can have it while it still improves on the holdout set.
MILD_OVERFIT, OVERFIT = 0.1, 0.3
OVERFIT_SIGMAS = 2.6  # New samples then count as overfitted in 0.5% of the comparisons at most.
# The limit for calling a holdout set different. It is higher, since mutual neighbours double the variance.
UNLIKE_SIGMAS = 4.5

# Which finding comes first, and which one explains another.
# The paper's axes have no p-values. There, a finding needs an MMD² of this many times the noise that the axis has when
# both sides are alike. That is about four standard errors of a difference in means.
CLEAR_NOISES = 10
# A fault in one column moves the joint axes too, and they can rise a few times as high as the column's own axis.
INDIRECT_DISCOUNT = 4
# The strength of a tail is a quarter of its share, up to the MMD² of a shift by about 0.3 standard deviations.
TAIL_STRENGTH, STRONGEST_TAIL = 0.25, 0.02
# The clarity of a message. Within a topic, a vaguer message leads only if its axis is so much stronger.
TESTED = 64.0  # A test supports this account against the alternatives, as for a tone or a column's shift.
BROKEN_RULE = 8.0  # The clarity of a broken rule. It comes after a shift of its column, since that breaks rules too.
DESCRIBED = 2.0  # It says what was measured, with figures.
SPECIFIC = 1.0  # It says in which direction the mean or the spread is wrong.
BLUNT = 1 / 4  # Any gross fault in the topic moves this axis.
VAGUE = 1 / 16  # It says only that the distribution is wrong.
# A larger missing part says nothing about a cause, since hardly any difference survives its removal. Nor do more than
# a few samples: a skewed column that is shifted looks right without the samples that have become negative.
LARGEST_MISSING = 0.6
FEW_PATTERNS = 0.1  # Under this diversity, a collapse comes even before copies. Above it, the copying explains it.
LARGE_PART = 0.1  # The loss of this share of the data, which is one class of ten, comes before any fault of detail.
EXPLAINED_AWAY = 1 / 3  # An axis's difference has gone away if under this share of its MMD² is left.

# stop="auto".
AUTO_FLOORS = 3  # The automatic ε, in noise floors. A perfect generator nearly always passes at this level.
# The fewest evaluations without progress that make a plateau. GANs can stall for ten, and longer at the start.
AUTO_PATIENCE = 20
AUTO_SMOOTHING = 5  # Progress is the running median of this many evaluations, which ignores a lucky dip.
LEAST_GAIN = 0.05  # The smallest drop in the log of the score that counts as progress. Less is within sampling noise.
# The smallest relative drop that counts as progress. Two critics of the same samples differ by about this much.
LEAST_CRITIC_GAIN = 0.1

# The events of a run. Each figure is compared with its median over the three evaluations that had the best score.
BLOWN_UP = 3  # A score that is this many times as high has diverged. A sound GAN's score swings by up to about twice.
WORSE = 1.5  # From this ratio on, lost variety or modes count. Under it, a run has recovered.
# A diversity under the first share of that has collapsed, and has recovered above the last. Without a finding of a
# collapse it must fall further, since a sound run's diversity can halve by chance.
VARIETY_LOST, VARIETY_LOST_UNNAMED, VARIETY_BACK = 0.6, 0.45, 0.75
HAS_VARIETY = 0.3  # Until its diversity reaches this, a GAN is still starting, and its score swings widely.
MODES_LOST = 0.08  # A missing part must have doubled, and grown by this share, which is nearly one class of ten.
# A run has diverged if an event has lasted for this many evaluations, at this many times the best score.
LASTING, MUCH_WORSE = 8, 2
