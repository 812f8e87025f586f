"""Where the work runs: local, running and batch clusters, cluster files, and submission."""

REMIND_SECONDS = 600  # between two lines in the log that say that no worker has come yet
