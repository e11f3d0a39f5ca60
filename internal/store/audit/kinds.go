package audit

// The kinds that a gateway or a control plane records.
const (
	Revoke      = "revoke"
	Restore     = "restore"
	Suspend     = "suspend"
	Unsuspend   = "unsuspend"
	Create      = "create"
	Set         = "set"
	Forget      = "forget"
	KeyAdd      = "key_add"
	KeyRevoke   = "key_revoke"
	LinkCreate  = "link_create"
	LinkUse     = "link_use"
	Release     = "release"
	Credit      = "credit"
	Withdraw    = "withdraw"
	SeatFree    = "seat_free"
	SiteInstall = "site_install"
	Lockdown    = "lockdown"
	LockdownEnd = "lockdown_end"
	Kill        = "kill"
	Revive      = "revive"
)

// GatewayKinds lists the kinds above.
var GatewayKinds = []string{Revoke, Restore, Suspend, Unsuspend, Create, Set, Forget, KeyAdd, KeyRevoke, LinkCreate, LinkUse, Release, Credit, Withdraw, SeatFree, SiteInstall, Lockdown, LockdownEnd, Kill, Revive}

// The kinds that a vault records.
const (
	KeyRegistered   = "key_registered"
	KeyProbed       = "key_probed"
	KeyRevoked      = "key_revoked"
	KeyResumed      = "key_resumed"
	KeyUsed         = "key_used"
	AuthFailure     = "auth_failure"
	RateLimited     = "rate_limited"
	Anomaly         = "anomaly"
	SponsorCreated  = "sponsor_created"
	SponsorFunded   = "sponsor_funded"
	SponsorPaused   = "sponsor_paused"
	SponsorResumed  = "sponsor_resumed"
	BudgetWarning   = "budget_warning"
	BudgetExhausted = "budget_exhausted"
	HoldExpired     = "hold_expired"
	RuleChanged     = "rule_changed"
)

// VaultKinds lists the kinds above.
var VaultKinds = []string{
	KeyRegistered, KeyProbed, KeyRevoked, KeyResumed, KeyUsed, AuthFailure, RateLimited, Anomaly,
	SponsorCreated, SponsorFunded, SponsorPaused, SponsorResumed, BudgetWarning, BudgetExhausted, HoldExpired, RuleChanged,
}
