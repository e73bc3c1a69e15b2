# The keys that we recommend, beyond the paper's design. `prop init` copies these lines into its protocol, so keep each
# key and its reason on one line.
enrolment:
  added_exposure_limit: 1.5  # an added arm's exposure is at most this many times the highest tried
  least_share: 0.1  # the lowest chance of being drawn that an open arm can have
randomisation:
  method: balanced  # keeps each arm close to its share, and the next draw uncertain
  stratify_by: [site]  # also within each site, so every draw must name one
pkpd:
  residuals: student  # heavy tails, so that one mislabelled tube cannot move a decision
toxicity:
  counts: {minimum_grade: 1, related_only: true}  # the ICU's background events then stop no arm
  observed_stop_probability: 0.975  # an arm also stops on its own counts
efficacy:
  model: competing_risks  # death competes with discharge, and the arms as randomised must agree
  adjust_for: [calendar_time]  # add any numeric column of patients, such as a severity score
  sustained_h: 72  # a discharge fails if the patient dies or comes back this soon
monitoring:
  each_event: true  # apply the toxicity rules after every toxicity and death
  stop_probability: 0.95  # the threshold of those checks
deaths:
  stop_probability: 0.99  # an arm stops when it is this likely to have more deaths than control
data:
  unread_columns: block  # a column that is not read is an error, until the protocol says to ignore it
alerts: hold  # a serious alert stops automatic adoption, and needs a reason to sign
amendments: chair_approves  # a change to any rule, prior or threshold waits for the chair's signature
