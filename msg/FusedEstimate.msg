# The fused estimate of one step.

# The stamp is the step's own time.
std_msgs/Header header

# Checksum of the rig.
uint32 model_id

string[] state_names
float64[] state

# Row-major, n by n. It includes the doubt about who sent which packet.
float64[] covariance

# The method that made this estimate: bayes, greedy, map or track.
string method

# How many anonymous packets were fused, and whether the reference was.
uint32 packet_count
bool reference_used

# The probability that at least one packet is given to the wrong sender.
float64 doubt

# Squared disagreement of this step's estimates over what the model expects; about 1 on average
# where the model fits, and 0 where there is nothing to compare.
float64 misfit

# True while packets do not move as their senders' filters should, so that history counts for less.
bool degraded

# True on the first step after time has jumped or the node was reset. Only then may a stamp fall.
bool restarted
