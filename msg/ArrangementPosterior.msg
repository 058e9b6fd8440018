# Who sent one step's packets. Only packets that were fused are listed, in order of arrival.

# The stamp is the step's own time.
std_msgs/Header header

# Checksum of the rig.
uint32 model_id

# The anonymous sensors, in the model's order: the columns of the matrices below.
string[] sensors

# The sender that each packet is given to.
string[] senders

# The likeliest orders, most probable first, and the probability of all the others.
Arrangement[] arrangements
float64 remaining_probability

# Row-major, packets by sensors: the probability that this packet is from that sensor.
float64[] sender_probabilities

# The prior in use: its likeliest orders of all the sensors, and the probability of all the others.
Arrangement[] prior
float64 prior_remaining_probability

# Row-major, places by sensors: the prior probability that this place is taken by that sensor.
# Empty where the prior is a table of whole orders.
float64[] prior_places
