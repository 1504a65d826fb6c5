"""The options that every ``nlpsol`` of ours starts from, whether it is the fallback, a baseline or a peer."""

QUIET_NLPSOL = {"print_time": False, "show_eval_warnings": False}
QUIET_IPOPT = QUIET_NLPSOL | {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # or it would obey an ipopt.opt in the working folder
}
