package vault

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

const (
	rulesSetting = "rules"
	rulesVersion = 1
	maxRules     = 1000
)

// A Rule is the operator's decision about one item of requests.
type Rule struct {
	llm.Item
	// Action is "" for an item with no rule.
	Action llm.Action `json:"action"`
}

// A RuleStatus is a line of `rule list`.
type RuleStatus struct {
	Rule
	// Refused counts the calls that were refused for the item since the vault started.
	Refused int64 `json:"refused"`
}

type storedRules struct {
	Version int    `json:"v"`
	Rules   []Rule `json:"rules"`
}

// ruleSet keeps the rules in the vault's store.
type ruleSet struct {
	db    *bolt.DB
	mu    sync.Mutex // held to replace rules
	rules atomic.Pointer[llm.Rules]
}

func (s *ruleSet) current() llm.Rules { return *s.rules.Load() }

func (s *ruleSet) load(db *bolt.DB) error {
	text, err := db.Setting(rulesSetting)
	if err != nil {
		return err
	}
	var stored storedRules
	switch err := json.Unmarshal([]byte(cmp.Or(text, `{"v":1}`)), &stored); {
	case stored.Version > rulesVersion:
		return fmt.Errorf("the rules: %w; upgrade Tollgate", bolt.ErrNewer)
	case err != nil || stored.Version < 1:
		return fmt.Errorf("the rules: %w; restore a backup", bolt.ErrDamaged)
	}
	rules := llm.Rules{}
	for _, r := range stored.Rules {
		rules[r.Item] = r.Action
	}
	s.db = db
	s.rules.Store(&rules)
	return nil
}

// set stores a rule, or removes it if it has no action.
func (s *ruleSet) set(r Rule) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	rules := maps.Clone(s.current())
	switch {
	case r.Action != "":
		rules[r.Item] = r.Action
	case rules[r.Item] == "":
		return errors.New("there is no such rule; `rule list` shows them")
	default:
		delete(rules, r.Item)
	}
	if len(rules) > maxRules {
		return fmt.Errorf("a vault has at most %d rules; remove one first", maxRules)
	}
	stored := storedRules{Version: rulesVersion}
	for _, item := range slices.SortedFunc(maps.Keys(rules), compareItems) {
		stored.Rules = append(stored.Rules, Rule{item, rules[item]})
	}
	text, _ := json.Marshal(stored) // plain types
	if _, err := s.db.SwapSetting(rulesSetting, string(text)); err != nil {
		return fmt.Errorf("storing the rule: %w", err)
	}
	s.rules.Store(&rules)
	return nil
}

func compareItems(a, b llm.Item) int { return cmp.Compare(a.String(), b.String()) }

func (v *Vault) setRule(_ context.Context, args AdminArgs) (Rule, error) {
	r := args.Rule
	err := r.Check()
	if r.Action != "" {
		err = r.Action.Check(r.Item)
	}
	if err == nil {
		err = v.rules.set(r)
	}
	if err != nil {
		return r, err
	}
	v.refusals.forget(r.Item)
	v.auditLog.record(audit.Entry{Kind: audit.RuleChanged, Detail: cmp.Or(string(r.Action), "remove") + " " + r.String()})
	return r, nil
}

// listRules returns the rules, and then the items that were refused.
func (v *Vault) listRules(context.Context, AdminArgs) ([]RuleStatus, error) {
	all, rules := []RuleStatus{}, v.rules.current()
	for _, item := range slices.SortedFunc(maps.Keys(rules), compareItems) {
		all = append(all, RuleStatus{Rule: Rule{item, rules[item]}})
	}
	for _, r := range v.refusals.list() {
		all = append(all, RuleStatus{Rule{Item: llm.Item{Kind: llm.ItemKind(r.Kind), Name: r.Name}}, r.Calls})
	}
	return all, nil
}
