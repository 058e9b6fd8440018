# A prior over the order of arrival, learned by permfusion_ros.
version: 1
sensors: ["airspeed", "velocity", "pitch"]
batches: 1
arrangements:
  - {order: ["velocity", "airspeed", "pitch"], probability: 0.26568627450980387}
  - {order: ["pitch", "airspeed", "velocity"], probability: 0.26568627450980387}
  - {order: ["pitch", "velocity", "airspeed"], probability: 0.26568627450980387}
  - {order: ["airspeed", "velocity", "pitch"], probability: 0.06764705882352941}
  - {order: ["airspeed", "pitch", "velocity"], probability: 0.06764705882352941}
  - {order: ["velocity", "pitch", "airspeed"], probability: 0.06764705882352941}
