"""Why a problem cannot be solved: the searches behind a diagnosis, and behind a failure."""
