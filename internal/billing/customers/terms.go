package customers

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

// Terms is a change to a license, as a JSON merge patch: a field that is absent
// stays, and one that is null is unset, so that the key's or the plan's holds again.
type Terms struct {
	// Entitlements replaces all of them.
	Entitlements Patch[[]string] `json:"entitlements,omitzero"`
	// ExpiresAt is a time, a date, a span from now, or "never".
	ExpiresAt Patch[string] `json:"expires_at,omitzero"`
	// These are lists such as "1000 month, 100 day", or "unlimited".
	Quota       Patch[string] `json:"quota,omitzero"`
	Rate        Patch[string] `json:"rate,omitzero"`
	Budget      Patch[string] `json:"budget,omitzero"`
	Concurrency Patch[Count]  `json:"concurrency,omitzero"`
	CycleDay    Patch[int]    `json:"cycle_day,omitzero"`

	Email Patch[string] `json:"email,omitzero"`
	Name  Patch[string] `json:"name,omitzero"`
	// Labels changes only those that it names, and removes each that is null.
	Labels Patch[map[string]*string] `json:"labels,omitzero"`
}

// A Patch is one field of [Terms]. The zero value leaves the field as it is.
type Patch[T any] struct {
	Given bool
	// Value is nil to unset the field.
	Value *T
}

// To returns the patch that sets a field to value.
func To[T any](value T) Patch[T] { return Patch[T]{Given: true, Value: &value} }

// MarshalJSON implements [json.Marshaler].
func (p Patch[T]) MarshalJSON() ([]byte, error) { return json.Marshal(p.Value) }

// UnmarshalJSON implements [json.Unmarshaler].
func (p *Patch[T]) UnmarshalJSON(text []byte) error {
	p.Given = true
	return json.Unmarshal(text, &p.Value)
}

// value returns the zero value for a field that is to be unset.
func (p Patch[T]) value() (value T) {
	if p.Value != nil {
		value = *p.Value
	}
	return value
}

// A Count is a number or "unlimited". In JSON the number may have quotes or not.
type Count string

// MarshalJSON implements [json.Marshaler].
func (c Count) MarshalJSON() ([]byte, error) {
	if n, err := strconv.ParseUint(string(c), 10, 53); err == nil {
		return json.Marshal(n)
	}
	return json.Marshal(string(c))
}

// UnmarshalJSON implements [json.Unmarshaler].
func (c *Count) UnmarshalJSON(text []byte) error {
	var n json.Number
	if json.Unmarshal(text, &n) == nil {
		*c = Count(n)
		return nil
	}
	return json.Unmarshal(text, (*string)(c))
}

// Check reports what is wrong with t, whichever license it is for.
func (t *Terms) Check(now time.Time) error {
	r := &record.Record{ID: "any", Created: now}
	if err := t.apply(r, now); err != nil {
		return err
	}
	return r.Check()
}

// apply leaves the bounds to [record.Record.Check].
func (t *Terms) apply(r *record.Record, now time.Time) error {
	if t.Entitlements.Given {
		r.Entitlements = nil
	}
	if t.Entitlements.Value != nil {
		codes := []string{}
		for _, code := range *t.Entitlements.Value {
			if !slices.Contains(codes, code) && len(codes) <= record.MaxEntitlements {
				codes = append(codes, code)
			}
		}
		r.Entitlements = &codes
	}
	if t.ExpiresAt.Given {
		r.Expires = nil
	}
	if t.ExpiresAt.Value != nil {
		expires, err := when.Expiry(*t.ExpiresAt.Value, now)
		if err != nil {
			return invalid("expires_at: %w", err)
		}
		r.Expires = &expires
	}
	if t.CycleDay.Given {
		if r.CycleDay = t.CycleDay.value(); r.CycleDay == 0 && t.CycleDay.Value != nil {
			r.CycleDay = -1 // out of bounds, as 0 is
		}
	}
	setText(&r.Email, t.Email)
	setText(&r.Name, t.Name)
	t.applyLabels(r)
	return t.applyLimits(r)
}

func setText[T ~string](field *string, p Patch[T]) {
	if p.Given {
		*field = strings.TrimSpace(string(p.value()))
	}
}

func (t *Terms) applyLimits(r *record.Record) error {
	for _, limit := range []struct {
		name  record.Field
		field *string
		patch Patch[string]
	}{
		{record.Quota, &r.Quota, t.Quota},
		{record.Rate, &r.Rate, t.Rate},
		{record.Budget, &r.Budget, t.Budget},
		{record.Concurrency, &r.Concurrency, Patch[string]{t.Concurrency.Given, (*string)(t.Concurrency.Value)}},
	} {
		setText(limit.field, limit.patch)
		if limit.patch.Value != nil && *limit.field == "" { // as an unset variable would leave it
			return invalid("%s: it is empty; give a limit or unlimited, or unset it", limit.name)
		}
		if limit.patch.Value != nil && limit.name != record.Concurrency {
			*limit.field = separatePairs(*limit.field)
		}
	}
	return nil
}

// separatePairs lets "1000 month 100 day" stand for "1000 month, 100 day".
func separatePairs(text string) string {
	words := strings.Fields(text)
	if strings.ContainsAny(text, ",/") || len(words)%2 != 0 || slices.Contains(words, "per") {
		return text
	}
	var pairs []string
	for pair := range slices.Chunk(words, 2) {
		pairs = append(pairs, strings.Join(pair, " "))
	}
	return strings.Join(pairs, ", ")
}

func (t *Terms) applyLabels(r *record.Record) {
	if !t.Labels.Given {
		return
	}
	labels := map[string]string{}
	if t.Labels.Value != nil {
		maps.Copy(labels, r.Labels)
	}
	for name, value := range t.Labels.value() {
		if value == nil {
			delete(labels, name)
		} else {
			labels[name] = *value
		}
	}
	r.Labels = labels
}

// ownTerms returns the terms that r sets, other than personal data.
func ownTerms(r *record.Record) (t Terms) {
	if r.Entitlements != nil {
		t.Entitlements = To(*r.Entitlements)
	}
	if r.Expires != nil {
		t.ExpiresAt = To("never")
		if !r.Expires.IsZero() {
			t.ExpiresAt = To(r.Expires.Format(time.RFC3339))
		}
	}
	t.Quota, t.Rate, t.Budget = ifSet(r.Quota), ifSet(r.Rate), ifSet(r.Budget)
	t.Concurrency, t.CycleDay = ifSet(Count(r.Concurrency)), ifSet(r.CycleDay)
	return t
}

func ifSet[T comparable](value T) (p Patch[T]) {
	if value != p.value() {
		p = To(value)
	}
	return p
}
