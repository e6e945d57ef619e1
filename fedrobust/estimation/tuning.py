"""Every tuned constant that shapes an estimate, with its meaning and unit.

Of N clients at most f attack, and k = N − f. Of a batch's n samples at most a are poisoned, and
m = n − a. The *budget* is f for clients and a for samples. A *spread* is the square root of a
covariance's largest eigenvalue.

Read a constant as `tuning.NAME` where it is used. The `constants` benchmark can then halve and
double it; docs/tuning.md shows the effect. Rounding guards and limits on time or memory stay
beside their code.
"""

# The anchor: a rough centre from which the filters measure.

ANCHOR_STEPS = 12  # the most reweighting steps
ANCHOR_SETTLED = 0.03  # in median distances: a step shorter than this is the last

# SoS-B's batches share one anchor where they differ by no more than noise. The unit is the
# sampling variance of a batch's mean, summed over all coordinates.

POOLING_GAP = 3.0  # the largest squared gap to the common centre; anchors vary more than means do
# The largest variance of the anchors along one direction, times the number of clients or of
# coordinates, whichever is less. For plain means of pure noise this product can reach 4.
POOLING_VARIANCE = 8.0
POOLING_POWER = 2.0  # how steeply a batch goes back to its own anchor beyond these limits

# The filters on clients and on samples. A point starts with mass 1, and loses some at each step.

SCORE_POWER = 8  # a point x scores xᵀΣᵖx with this p, which must be even
TRACKED_DIRECTIONS = 16  # eigenvectors of Σ that are followed where Σ is too large to form
TRACKED_ITERATIONS = 3  # subspace iterations that find them before the first step
FADE_POWER = 4.0  # how steeply a point's prior weight falls around the fading distance
MAX_REMOVED = 2.5  # in budgets: the filter stops after removing this much mass
LEAST_LEFT = 0.25  # share of all mass: it stops sooner to leave this, but not before 2 budgets
STEP_REMOVED = 0.3  # in budgets: the most mass that one step removes
STEP_LOSS = 0.5  # share of its mass: the most that a point with a high score loses in one step
HIGH_SCORERS = 0.1  # in budgets: a score is high if only this much mass scores higher
COST_POWER = 2.0  # a step counts in the final average as its cost to the minus this power

# The filter on clients. The radius is the distance from the anchor that holds k clients.

CLIENT_STEPS = 40  # the most steps
CLIENT_FADE = 6.0  # in radii: prior weight is halved here; skewed honest clients are several out
# Offsets are scored as if no longer than max(1 − slope·f/N, floor) radii. Clipping tests for
# agreement in direction, and as it takes many to agree, it is mild when f is small.
CLIENT_CLIP_SLOPE = 2.5
CLIENT_CLIP_FLOOR = 0.5
# Beyond (base + slope·f/N) radii, a client's final weight falls as 1/distance.
SHRINK_BASE = 0.8
SHRINK_SLOPE = 0.75
# The lightest clients are dropped where a gap parts them from the rest. Both tests are ramps,
# so that an attacker finds no threshold to sit under.
CUT_ABOVE = 0.5  # in equal shares, 1/N: the least weight of the client just above the gap
CUT_RATIO = 0.4  # the most weight of the client just below the gap, relative to that one
CUT_RAMP = 0.1  # each test goes from failed to passed within this much on either side

# The filter on samples (SoS-B). A batch's radius is the distance that holds m of its samples.

SAMPLE_STEPS = 10  # the number of steps
SAMPLE_CLIP = 0.95  # in radii: offsets are scored as if no longer than this
SAMPLE_SHRINK_POWER = 2.0  # beyond that, a final weight falls as 1/distance to this power
SAMPLE_FULL_WEIGHT = 0.95  # in equal shares, 1/n: samples at least this heavy count equally
SAMPLE_SHARPENING = 2.0  # lighter samples' weights are raised to this power

# The joint filter (SoS-B). It looks along one direction, on which a level's *lean* is the distance
# from a robust centre to the mean.

JOINT_REACH = 1.3  # in standard deviations: points beyond this count less in that centre
JOINT_STEPS = 3  # reweighting steps that find it
JOINT_MOVE = 1.5  # in the smaller of the two levels' leans: the most that either level moves
# The filter fades in as the clients' spread goes from 1 − this to 1 + this times what sampling
# noise can explain.
JOINT_RAMP = 0.5

# The search for ε and α. A smaller guess must give an estimate within a ball around each larger
# guess's. Radii are shares of the certified error: all of it would let attackers have a low guess
# accepted, and too little mistakes the bias of filtering skewed data for an attack.

BALL_A = 0.32  # SoS-A's ε
BALL_B_CLIENTS = 0.15  # SoS-B's ε; cleaned batch means have hardly any such bias
BALL_B_SAMPLES = 0.4  # SoS-B's α; single samples have the most
DROPPED_WEIGHT = 0.2  # in fair shares, 1/k or 1/m: a lighter point counts as thrown away

# The test of a candidate estimate on trusted samples.

TESTER_GROUPS = 16  # more samples than this are averaged into this many
TESTER_FAIL_RISK = 0.01  # the chance of failing a candidate that is as near as it claims
TESTER_BEATEN_RISK = 0.05  # the chance of wrongly calling another nearer, which costs little
TESTER_TOLERANCE = 2.0  # each term of the error that a candidate may have, in its own spreads

# The warning that there are more attackers than ε allows.

ALARM_FAR = 5.0  # in median distances from the anchor: clients beyond this are counted
ALARM_APART = 5.0  # in spreads of the central half: so are those this far along the top direction
ALARM_ITERATIONS = 6  # power iterations that find that direction

# The units of the layers. A layer's deviation is the clients' median distance from their middle.

# A layer of w entries counts in proportion to w to this power. At 1, every entry would count the
# same, and a small layer could be pushed far unnoticed. At ½, chance alone varies each layer's
# share of a squared distance by about as much.
LAYER_MASS_POWER = 0.5
# In deviations: if the k-th nearest client is further out than this, the layer is taken to be one
# that only some clients train, and its unit grows towards theirs.
UNEVEN_LAYER = 3.0
# Such a layer, and one that most clients leave alone, borrows its unit from the others. This is the
# largest borrowed unit, as a share of the size of the layer's own entries.
MOST_BORROWED = 0.1
# In the size of its entries: the largest unit of a layer that a minority of over f clients trains.
# One that began at zero, such as LoRA's B, moves by about 1/ε times its size in its second round.
YOUNG_LAYER = 3.0

# In median distances: a strategy gives up clients this far out, even if they are more than f.
HOPELESS_DISTANCE = 30.0
# In median distances: if over a third of the clients are this far out, the warning counts them.
CAMP_DISTANCE = 3.0

# The proof. ρ = √(f/(N − 2f)) is the least ratio that any rule can promise.

# In ρ: the filter's weights are moved until their ratio is proved to be this small. The promise
# is 1.15. The rest is room for a search that does not converge, and less costs accuracy.
PROVEN_RATIO = 1.12
# In f·(N − 2f)/N: the centre is sought for this many more attackers than f. With exactly f plain
# attackers, the search would otherwise have no slope to follow.
SPARE_BUDGET = 0.12

# Steering. Here the radius is the clients' median distance from their middle. A pair is a ramp:
# the rule changes gradually between its two values, so attackers find no threshold to sit under.

# Example counts. A site of s median sizes may take a step of sᵖ median lengths, where p is
# SIZE_POWER + SIZE_POWER_SLOPE · (the cosine between its step and the others'), from 0 to 1.
SIZE_POWER = 0.4  # over many local steps, noise adds up like √s
SIZE_POWER_SLOPE = 0.65  # and only progress, on which sites agree, like s
SIZE_POWER_MARGIN = 2.5  # p is at most this many times the median p of sites of unusual size
SIZE_UNUSUAL = 1.5  # in median sizes, either way: sites nearer the median say little about p
SIZE_SMALLEST = 0.01  # in median sizes: claiming still fewer examples excuses nothing more
SIZE_LEAST_SCATTER = 0.05  # in step lengths: with a smaller radius, replies are not training steps
SIZE_BELIEVED = (0.25, 0.6)  # in equal weights from the filter: a large count is ignored, believed
SIZE_SMALL = 0.5  # a site is small below this share of the size that the average example sits in
SIZE_SMALL_REACH = (2.5, 4.0)  # in radii: a small site's share is protected, and is not

# Vouched clients. A lean is an offset in the direction opposite to an outlying vouched client.
VOUCH_PLAIN_LEAN = 3.0  # in median leans: a lean this large counts as about one radius
VOUCH_MAGNIFIED = 8.0  # but a lean never counts as more than this many times its length
VOUCH_DISTRUSTED = 0.5  # in fair shares: below this, a client's share passes to the vouched too
VOUCH_WITNESSES = 3  # the fewest vouched clients whose mean the others' is pulled toward

# Pulling the clients' mean toward that of clean samples.
PULL_SHORT = (0.3, 0.6)  # in the clients' median steps: a sample's step is short, and is not
PULL_NOISY = (0.7, 0.9)  # the samples' mean step over one sample's: they are noisy, and are not
PULL_STIFFNESS = 0.4  # in squared spreads: along a direction of this variance, half the gap closes
PULL_NOISE = 5.0  # the stiffness is at least this many variances of the samples' mean
PULL_CHANCE = 2.0  # in variances of the two means: a squared gap up to this may be mere chance
PULL_GAIN = 2.0  # in fair shares, each at most 1/N: how far above its share a client may rise
PULL_GAIN_REACH = (3.0, 6.0)  # in radii: a client may rise in full, and not at all
PULL_KEPT = 0.8  # share of its weight that an unusual client keeps: the samples may lack its kind
PULL_KEPT_REACH = (0.7, 1.1)  # in radii: a client may lose all its weight, and counts as unusual
PULL_REVERSED = (0.6, 0.8)  # nor is it protected if its step's cosine with theirs is minus this
PULL_UPHILL = (1.5, 2.5)  # in standard errors: samples may oppose a step by chance, and surely do
PULL_OPPOSED = (0.0, 0.15)  # share of clients opposed beyond f: samples are believed, are skewed
PULL_PLAUSIBLE_GAP = (1.2, 2.0)  # in spreads beyond noise: the same for the gap to their mean
