"""The tuned constants of steering. The `knowledge` benchmark measures what they achieve.

A *radius* is the clients' median distance from their middle. A pair is a ramp: the rule changes
gradually between its two values, so that an attacker finds no threshold to sit under.
"""

# Example counts.

# A site k times the median size may take a step k^p times the median length. p rises with the
# cosine between its step and the others': noise adds up like √k, and only progress like k.
GROWTH_AT_RIGHT_ANGLE = 0.4
GROWTH_PER_COSINE = 0.65
GROWTH_MARGIN = 2.5  # p is at most this many times the median p of the sites of unusual size
UNUSUAL_SIZE = 1.5  # in median sizes, either way: nearer ones say little about p
SMALLEST_SIZE = 0.01  # in median sizes: claiming still fewer examples excuses nothing more
LEAST_SCATTER = 0.05  # in step lengths: replies with a smaller radius are not steps of training
BELIEVED_WEIGHT = (0.25, 0.6)  # in equal weights: a large count is ignored, and believed in full
SMALL_SITE = 0.5  # of the size of the site that holds the average example
SMALL_SITE_REACH = (2.5, 4.0)  # in radii: a small site keeps its share, and no longer does

# Vouched clients.

PLAIN_LEAN = 3.0  # in median leans: leaning this far against a vouched client counts as a radius
MOST_MAGNIFIED = 8.0  # but a lean counts as at most this many times its length
LEAST_WITNESSES = 3  # the fewest whose scatter tells how far their mean can be relied on

# Pulling toward a clean mean.

STIFFNESS = 0.4  # in squared spreads: a direction with this variance is corrected by half
NOISE_STIFFNESS = 5.0  # or one with this many times the clean mean's noise, if that is more
MOST_GAIN = 2.0  # in equal weights, and in the client's own fair shares: the most that it gains
GAIN_REACH = (3.0, 6.0)  # in radii: a client may gain in full, and not at all
KEPT = 0.8  # of its weight: what an unusual client keeps, as the samples may lack its kind of data
KEPT_REACH = (0.7, 1.1)  # in radii: a client may lose everything, and counts as unusual
UPHILL = (1.5, 2.5)  # in standard errors: how surely the samples must oppose a client's step
OPPOSED_WEIGHT = (0.1, 0.2)  # samples that oppose this share of the weight are themselves skewed
PLAUSIBLE_GAP = (1.2, 2.0)  # in spreads, beyond noise: so are samples whose mean is this far off
