package keygentest

import (
	"bytes"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"
)

type scope struct {
	Product      *string  `json:"product,omitzero"`
	Policy       *string  `json:"policy,omitzero"`
	Environment  *string  `json:"environment,omitzero"`
	Entitlements []string `json:"entitlements,omitzero"`
	Machine      *string  `json:"machine,omitzero"`
	Fingerprint  *string  `json:"fingerprint,omitzero"`
	Fingerprints []string `json:"fingerprints,omitzero"`
	Components   []string `json:"components,omitzero"`
	Checksum     *string  `json:"checksum,omitzero"`
	Version      *string  `json:"version,omitzero"`
	// User is the one scope for which null is a value: a license with no owner.
	User json.RawMessage `json:"user,omitzero"`
}

type validation struct {
	Data *resource[licenseAttributes] `json:"data"`
	Meta validationMeta               `json:"meta"`
}

type validationMeta struct {
	TS       timestamp `json:"ts"`
	Valid    bool      `json:"valid"`
	Detail   string    `json:"detail"`
	Code     string    `json:"code,omitempty"`
	Constant string    `json:"constant,omitempty"`
	Nonce    *int64    `json:"nonce,omitempty"`
	Scope    *scope    `json:"scope,omitempty"`
}

func (s *Server) validateKey(req *request) *reply {
	var asked struct {
		Meta struct {
			Key                        string
			Nonce                      *int64
			Scope                      *scope
			Encrypted, LegacyEncrypted bool
		}
	}
	decoder := json.NewDecoder(bytes.NewReader(req.body))
	decoder.DisallowUnknownFields()
	if decoder.Decode(&asked) != nil || asked.Meta.Key == "" {
		return failure(http.StatusBadRequest, "", "a parameter is missing, unpermitted or of the wrong type")
	}
	doc := validation{Meta: validationMeta{TS: timestamp(req.now), Code: "NOT_FOUND", Nonce: asked.Meta.Nonce, Scope: asked.Meta.Scope}}
	meta := &doc.Meta
	if l := s.licenses[asked.Meta.Key]; l != nil && l.Environment == req.environment() {
		if req.bearer != nil && !req.bearer.mayRead(l) {
			return accessDenied()
		}
		t := trial{License: l, now: req.now}
		if meta.Scope != nil {
			t.sent = *meta.Scope
		}
		doc.Data = s.licenseResource(req, l)
		meta.Code, meta.Valid = t.verdict()
	}
	meta.Detail = "is " + strings.ToLower(strings.ReplaceAll(meta.Code, "_", " "))
	if doc.Data == nil {
		meta.Detail = "does not exist"
	}
	if req.version <= "1.1" {
		meta.Valid = meta.Valid && (meta.Code == "VALID" || meta.Code == "EXPIRED")
		meta.Constant, meta.Code = meta.Code, ""
	}
	s.calls.Validations++
	s.keyCalls[asked.Meta.Key]++
	return newReply(http.StatusOK, doc)
}

// A trial is one license under one scope.
type trial struct {
	*License
	sent scope
	now  time.Time
}

// A check is one step of a validation. run returns "" if the license passes,
// and codes are those that [License.Code] can make it give.
type check struct {
	run   func(trial) string
	codes []string
}

// checks is in Keygen's order. The first code wins.
var checks = []check{
	{nil, []string{"BANNED"}},
	{func(t trial) string { return when(t.Suspended, "SUSPENDED") }, []string{"SUSPENDED"}},
	{func(t trial) string { return when(t.Strategy == RevokeAccess && t.expired(t.now), "EXPIRED") }, nil},
	{nil, []string{"OVERDUE"}},
	{func(t trial) string { return t.match("environment", t.sent.Environment, t.Environment) }, scopeCodes("ENVIRONMENT")},
	{func(t trial) string { return t.match("product", t.sent.Product, t.Product) }, scopeCodes("PRODUCT")},
	{func(t trial) string { return t.match("policy", t.sent.Policy, t.Policy) }, scopeCodes("POLICY")},
	{trial.user, scopeCodes("USER")},
	{trial.entitlements, []string{"ENTITLEMENTS_SCOPE_EMPTY", "ENTITLEMENTS_MISSING"}},
	{trial.machine, scopeCodes("MACHINE")},
	{trial.fingerprint, scopeCodes("FINGERPRINT", "FINGERPRINT_SCOPE_EMPTY", "HEARTBEAT_DEAD", "HEARTBEAT_NOT_STARTED")},
	{trial.components, scopeCodes("COMPONENTS", "COMPONENTS_SCOPE_EMPTY")},
	{func(t trial) string { return t.match("checksum", t.sent.Checksum, "") }, scopeCodes("CHECKSUM")},
	{func(t trial) string { return t.match("version", t.sent.Version, "") }, scopeCodes("VERSION")},
	{nil, []string{"TOO_MANY_USERS", "NO_MACHINE", "NO_MACHINES",
		"TOO_MANY_MACHINES", "TOO_MANY_CORES", "TOO_MUCH_MEMORY", "TOO_MUCH_DISK", "TOO_MANY_PROCESSES"}},
}

func (t trial) verdict() (code string, valid bool) {
	for _, c := range checks {
		if c.run != nil {
			code = c.run(t)
		}
		if code == "" && slices.Contains(c.codes, t.Code) {
			code = t.Code
		}
		if code != "" {
			return code, t.AllowOverage && strings.HasPrefix(code, "TOO_")
		}
	}
	if t.expired(t.now) {
		return "EXPIRED", t.Strategy == MaintainAccess || t.Strategy == AllowAccess
	}
	return "VALID", true
}

func when(failed bool, code string) string {
	if failed {
		return code
	}
	return ""
}

func scopeCodes(name string, more ...string) []string {
	return append(more, name+"_SCOPE_MISMATCH", name+"_SCOPE_REQUIRED")
}

func (t trial) match(name string, sent *string, actual string) string {
	if sent == nil {
		return when(slices.Contains(t.RequireScopes, name), strings.ToUpper(name)+"_SCOPE_REQUIRED")
	}
	return when(*sent != actual, strings.ToUpper(name)+"_SCOPE_MISMATCH")
}

func (t trial) user() string {
	if t.sent.User == nil {
		return t.match("user", nil, "")
	}
	var user string
	if json.Unmarshal(t.sent.User, &user) != nil {
		return "USER_SCOPE_MISMATCH"
	}
	return t.match("user", &user, t.Owner)
}

func (t trial) entitlements() string {
	if t.sent.Entitlements != nil && len(t.sent.Entitlements) == 0 {
		return "ENTITLEMENTS_SCOPE_EMPTY"
	}
	lacks := func(code string) bool { return !slices.Contains(t.Entitlements, code) }
	return when(slices.ContainsFunc(t.sent.Entitlements, lacks), "ENTITLEMENTS_MISSING")
}

// machine never matches, since machines have no ids here.
func (t trial) machine() string {
	if t.sent.Machine != nil && len(t.Fingerprints) == 0 {
		return "NO_MACHINE"
	}
	return t.match("machine", t.sent.Machine, "")
}

func (t trial) fingerprint() string {
	sent := t.sent.Fingerprints
	if t.sent.Fingerprint != nil {
		sent = []string{*t.sent.Fingerprint}
	}
	switch {
	case sent == nil:
		return t.match("fingerprint", nil, "")
	case strings.Join(sent, "") == "":
		return "FINGERPRINT_SCOPE_EMPTY"
	case len(t.Fingerprints) == 0:
		return "NO_MACHINE"
	}
	activated := func(f string) bool { return slices.Contains(t.Fingerprints, f) }
	return when(!slices.ContainsFunc(sent, activated), "FINGERPRINT_SCOPE_MISMATCH")
}

// components never match, since machines have none here.
func (t trial) components() string {
	switch {
	case t.sent.Components == nil:
		return t.match("components", nil, "")
	case t.sent.Fingerprint == nil:
		return "FINGERPRINT_SCOPE_REQUIRED"
	case len(t.sent.Components) == 0:
		return "COMPONENTS_SCOPE_EMPTY"
	}
	return "COMPONENTS_SCOPE_MISMATCH"
}
