"""Every fixed time by which the Indexer's books are judged, in seconds, with the fact that it comes from."""

# How far apart two honest copies of a book can be.
SETTLED = 3.0  # REST is cached for 1 s, and read from a replica that can be 2 s behind.
AGES_DIFFER = 2.0  # So one market's answer can be this much older than the next market's.
FETCH = 5.0  # The Indexer gives up fetching a snapshot after this long. Until then, its message id is rightly missing.

# How long a verdict waits.
LOOKS_APART = 5.0  # Two answers that are this far apart cannot have come from one cache entry.
LONGEST_DELAY = 50.0  # Books have been seen 30 s late. Where nothing shows how late they are, we allow this much.
WAIT_FOR_A_WITNESS = 30.0  # REST's back-off lets it be asked three times within this, past `phantom_after`.
BEFORE_NEXT_LOOK = 8.0  # A wait that each look at a book begins anew must end before the next look can come.
PROBE_KEPT = 150.0  # A connection has been seen minutes late. Orders that have not come by now are taken never to.

# How often we ask. These keep what we cost the Indexer, and ourselves, small.
MARKET_APART = 10.1  # We ask for a market at most once in 10 s. The tenth allows for the network.
NEXT_LOOK_WITHIN = 15.0  # A book that a connection is being timed by is asked for again this soon.
RENEW_AFTER = 20.0  # A new snapshot needs two looks before it can be judged, so the next is not asked for sooner.
CALM = 120.0  # This long without the need for a new snapshot, which is twice a slow verdict, ends the back-off.
SWEEP = 15.0  # Every book is compared with the node's four times within the default `phantom_after`.
NODE_LOOK_EVERY = 2.0  # A look at the node's book should span several of the Indexer's batches of 250 ms.
