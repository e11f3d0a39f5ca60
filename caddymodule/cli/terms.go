package cli

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// A termField is a term that one text gives, in a flag or a cell.
type termField struct {
	// flag is also its name for --unset, as is field, its name in JSON.
	flag, field, help string
	// list is set if the flag may be repeated.
	list bool
	// set unsets the term for a nil text.
	set func(t *customers.Terms, text *string) error
}

var termFields = []termField{
	{flag: "expires", field: "expires_at", help: "`when` it ends: a date (2030-12-31), a time, a span from now (30d) or never",
		set: setText(func(t *customers.Terms) *customers.Patch[string] { return &t.ExpiresAt })},
	{flag: "quota", field: "quota", help: "its own quota, as `units and period`: \"1000 month\", \"1000 month, 100 day\", \"1000 month overage 500\" or unlimited", list: true,
		set: setText(func(t *customers.Terms) *customers.Patch[string] { return &t.Quota })},
	{flag: "rate", field: "rate", help: "its own rate limit, as `requests and duration`: \"10 1s\" or unlimited", list: true,
		set: setText(func(t *customers.Terms) *customers.Patch[string] { return &t.Rate })},
	{flag: "concurrency", field: "concurrency", help: "the `number` of requests that it may have in flight, or unlimited",
		set: setText(func(t *customers.Terms) *customers.Patch[customers.Count] { return &t.Concurrency })},
	{flag: "budget", field: "budget", help: "its own budget in the vault, as `dollars and period`: \"20 month\" or unlimited", list: true,
		set: setText(func(t *customers.Terms) *customers.Patch[string] { return &t.Budget })},
	{flag: "seats", field: "seats", help: "the `number` of users that it admits, or unlimited",
		set: setText(func(t *customers.Terms) *customers.Patch[customers.Count] { return &t.Seats })},
	{flag: "cycle-day", field: "cycle_day", help: "the `day` from 1 to 31 on which its license_month begins", set: setCycleDay},
	{flag: "email", field: "email", help: "the customer's email `address`",
		set: setText(func(t *customers.Terms) *customers.Patch[string] { return &t.Email })},
	{flag: "name", field: "name", help: "the customer's `name`",
		set: setText(func(t *customers.Terms) *customers.Patch[string] { return &t.Name })},
}

func setText[T ~string](field func(*customers.Terms) *customers.Patch[T]) func(*customers.Terms, *string) error {
	return func(t *customers.Terms, text *string) error {
		*field(t) = customers.Patch[T]{Given: true}
		if text != nil {
			*field(t) = customers.To(T(*text))
		}
		return nil
	}
}

func setCycleDay(t *customers.Terms, text *string) error {
	t.CycleDay = customers.Patch[int]{Given: true}
	if text == nil {
		return nil
	}
	day, err := strconv.Atoi(*text)
	if err != nil {
		return errors.New("want a day from 1 to 31")
	}
	t.CycleDay.Value = &day
	return nil
}

// read sets the term in t. Its error does not name the term.
func (f termField) read(t *customers.Terms, text string) error {
	var alone customers.Terms
	if err := f.set(&alone, &text); err != nil {
		return err
	}
	if err := alone.Check(time.Now()); err != nil {
		return errors.New(strings.TrimPrefix(err.Error(), f.field+": "))
	}
	return f.set(t, &text)
}

// termFlags are the flags that give a license's terms.
type termFlags struct {
	values                      map[string]*[]string // by flag
	entitlements, labels, unset []string
	noEntitlements              bool
}

func (o *termFlags) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&o.entitlements, "entitlement", nil, "the `code` of a feature or a plan to grant; repeat for more")
	flags.StringArrayVar(&o.labels, "label", nil, "a note of your own, as `name=value`; repeat for more")
	o.values = map[string]*[]string{}
	for _, f := range termFields {
		o.values[f.flag] = flags.StringArray(f.flag, nil, f.help)
	}
}

func (o *termFlags) addUnsetTo(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.noEntitlements, "no-entitlements", false, "take all entitlements away, also those in a signed key")
	cmd.Flags().StringArrayVar(&o.unset, "unset", nil, "remove this `field`, so that the key's or the plan's holds again: "+unsetNames())
	cmd.MarkFlagsMutuallyExclusive("entitlement", "no-entitlements")
}

func unsetNames() string {
	names := []string{"entitlements"}
	for _, f := range termFields {
		names = append(names, f.flag)
	}
	return strings.Join(names, ", ") + ", labels or label.<name>"
}

func (o *termFlags) terms(cmd *cobra.Command) (t customers.Terms, err error) {
	for _, f := range termFields {
		if err := f.readFlag(&t, *o.values[f.flag]); err != nil {
			return t, err
		}
	}
	if o.entitlements != nil || o.noEntitlements {
		codes := append([]string{}, entitlementCodes(cmd, o.entitlements)...)
		if slices.Contains(codes, "") {
			return t, errors.New("--entitlement is empty; give it a value")
		}
		t.Entitlements = customers.To(codes)
	}
	for _, label := range o.labels {
		name, value, found := strings.Cut(label, "=")
		if !found {
			return t, errors.New("--label: write it as name=value")
		}
		setLabel(&t, textenc.Trim(name), new(textenc.Trim(value)))
	}
	for _, name := range o.unset {
		if err := o.applyUnset(&t, textenc.Trim(name)); err != nil {
			return t, fmt.Errorf("--unset: %w", err)
		}
	}
	return t, t.Check(time.Now())
}

func (f termField) readFlag(t *customers.Terms, values []string) error {
	switch {
	case values == nil:
		return nil
	case slices.ContainsFunc(values, func(text string) bool { return textenc.Trim(text) == "" }): // as an unset shell variable arrives
		return fmt.Errorf("--%s is empty; give it a value", f.flag)
	case len(values) > 1 && !f.list:
		return fmt.Errorf("--%s is given twice; give it once", f.flag)
	}
	if err := f.read(t, textenc.Trim(strings.Join(values, ", "))); err != nil {
		return fmt.Errorf("--%s: %w", f.flag, err)
	}
	return nil
}

// setLabel removes the label for a nil value. It leaves alone the map that t had, which others may share.
func setLabel(t *customers.Terms, name string, value *string) {
	labels := map[string]*string{}
	if t.Labels.Value != nil {
		maps.Copy(labels, *t.Labels.Value)
	}
	labels[name] = value
	t.Labels = customers.To(labels)
}

var errSetAndUnset = errors.New("it names a field that another flag changes; give one of the two")

func (o *termFlags) applyUnset(t *customers.Terms, name string) error {
	if label, ok := cutLabel(name); ok {
		if t.Labels.Given && (t.Labels.Value == nil || (*t.Labels.Value)[label] != nil) {
			return errSetAndUnset
		}
		setLabel(t, label, nil)
		return nil
	}
	switch name = strings.ToLower(name); name {
	case "entitlements", "entitlement":
		if t.Entitlements.Value != nil {
			return errSetAndUnset
		}
		t.Entitlements.Given = true
		return nil
	case "labels":
		if t.Labels.Value != nil {
			return errSetAndUnset
		}
		t.Labels.Given = true
		return nil
	}
	at := slices.IndexFunc(termFields, func(f termField) bool { return name == f.flag || name == f.field })
	switch {
	case at < 0:
		return errors.New("choose " + unsetNames())
	case *o.values[termFields[at].flag] != nil:
		return errSetAndUnset
	}
	return termFields[at].set(t, nil)
}

// cutLabel returns the name in "label.<name>", which --unset takes and a column may have as its title.
func cutLabel(text string) (name string, ok bool) {
	at := strings.IndexAny(text, ".:=")
	if at < 0 || !slices.Contains([]string{"label", "labels"}, strings.ToLower(textenc.Trim(text[:at]))) {
		return "", false
	}
	name = textenc.Trim(text[at+1:])
	return name, name != ""
}
