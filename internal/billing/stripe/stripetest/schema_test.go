package stripetest_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
)

// A document is as much of Stripe's OpenAPI document as these tests read.
type document struct {
	Info       struct{ Version string }
	Components struct{ Schemas map[string]*schema }
	Paths      map[string]map[string]struct {
		Responses map[string]struct {
			Content map[string]struct{ Schema *schema }
		}
	}
}

type schema struct {
	Ref        string `json:"$ref"`
	Type       string
	Nullable   bool
	Enum       []any
	AnyOf      []*schema
	Items      *schema
	Properties map[string]*schema
}

var readDocument = sync.OnceValues(func() (*document, error) {
	cache, err := exec.Command("go", "env", "GOMODCACHE").Output()
	if err != nil {
		return nil, err
	}
	text, err := os.ReadFile(filepath.Join(strings.TrimSpace(string(cache)), stripetest.MockModule, "embedded", "openapi", "spec3.json"))
	if err != nil {
		return nil, err
	}
	d := new(document)
	return d, json.Unmarshal(text, d)
})

func openAPI(t *testing.T) *document {
	if testing.Short() {
		t.Skip("-short reads no OpenAPI document")
	}
	d, err := readDocument()
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("Stripe's OpenAPI document is missing; get it with `go install " + stripetest.MockModule + "`")
	}
	if err != nil {
		t.Fatal(err)
	}
	equal(t, "the document's version", d.Info.Version, stripetest.Version)
	return d
}

var placeholder = regexp.MustCompile(`\{\w+\}`)

// reply returns the schema of a request's success.
func (d *document) reply(t *testing.T, method, target string) *schema {
	target, _, _ = strings.Cut(target, "?")
	for template, operations := range d.Paths {
		if matches, _ := path.Match(placeholder.ReplaceAllString(template, "*"), target); matches {
			return operations[strings.ToLower(method)].Responses["200"].Content["application/json"].Schema
		}
	}
	t.Fatalf("Stripe has no %s", target)
	return nil
}

// forms returns the alternatives of a schema that have one of these types.
func (d *document) forms(s *schema, types ...string) (forms []*schema) {
	if s.Ref != "" {
		return d.forms(d.Components.Schemas[path.Base(s.Ref)], types...)
	}
	for _, alternative := range s.AnyOf {
		forms = append(forms, d.forms(alternative, types...)...)
	}
	if slices.Contains(types, s.Type) {
		forms = append(forms, s)
	}
	return forms
}

// fit returns the faults of the alternative that has the fewest.
func (d *document) fit(s *schema, at string, types []string, faultsOf func(*schema) []string) []string {
	best := []string{fmt.Sprintf("%s is not of the type %s", at, types[0])}
	for i, form := range d.forms(s, types...) {
		if faults := faultsOf(form); i == 0 || len(faults) < len(best) {
			best = faults
		}
	}
	return best
}

func noFaults(*schema) []string { return nil }

// checkValue returns where decoded JSON has what the schema does not allow.
func (d *document) checkValue(value any, s *schema, at string) []string {
	switch value := value.(type) {
	case nil:
		if !s.Nullable {
			return []string{at + " cannot be null"}
		}
		return nil
	case bool:
		return d.fit(s, at, []string{"boolean"}, noFaults)
	case json.Number:
		return d.fit(s, at, []string{"integer", "number"}, noFaults)
	case string:
		return d.fit(s, at, []string{"string"}, func(s *schema) []string {
			if s.Enum != nil && !slices.Contains(s.Enum, any(value)) {
				return []string{at + " cannot be " + value}
			}
			return nil
		})
	case []any:
		return d.fit(s, at, []string{"array"}, func(s *schema) (faults []string) {
			for _, element := range value {
				faults = append(faults, d.checkValue(element, s.Items, at+"[]")...)
			}
			return faults
		})
	}
	return d.fit(s, at, []string{"object"}, func(s *schema) (faults []string) {
		for name, field := range value.(map[string]any) {
			if property := s.Properties[name]; property != nil {
				faults = append(faults, d.checkValue(field, property, at+"."+name)...)
			} else if len(s.Properties) > 0 {
				faults = append(faults, at+"."+name+" does not exist")
			}
		}
		return faults
	})
}

// checkType returns where a Go type reads what the schema does not have.
func (d *document) checkType(t reflect.Type, s *schema, at string) []string {
	if strings.HasPrefix(t.Name(), "Ref[") {
		expanded, _ := t.FieldByName("Object")
		return append(d.fit(s, at, []string{"string"}, noFaults), d.checkType(expanded.Type, s, at)...)
	}
	switch t.Kind() {
	case reflect.Pointer:
		return d.checkType(t.Elem(), s, at)
	case reflect.Bool:
		return d.fit(s, at, []string{"boolean"}, noFaults)
	case reflect.String:
		return d.fit(s, at, []string{"string"}, noFaults)
	case reflect.Int, reflect.Int64:
		return d.fit(s, at, []string{"integer"}, noFaults)
	case reflect.Float64:
		return d.fit(s, at, []string{"number", "integer"}, noFaults)
	case reflect.Map:
		return d.fit(s, at, []string{"object"}, noFaults)
	case reflect.Slice:
		return d.fit(s, at, []string{"array"}, func(s *schema) []string { return d.checkType(t.Elem(), s.Items, at+"[]") })
	}
	return d.fit(s, at, []string{"object"}, func(s *schema) (faults []string) {
		if len(s.Properties) == 0 { // an event's object may be of any kind
			return nil
		}
		for field := range t.Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			switch {
			case field.Anonymous:
				faults = append(faults, d.checkType(field.Type, s, at)...)
			case s.Properties[name] == nil:
				faults = append(faults, at+"."+name+" does not exist")
			default:
				faults = append(faults, d.checkType(field.Type, s.Properties[name], at+"."+name)...)
			}
		}
		return faults
	})
}

func TestRepliesFitStripesSchema(t *testing.T) {
	d, a := openAPI(t), newAccount(t)
	checkout := a.Checkout(stripetest.Order{Price: "basic", More: []stripetest.Item{{Price: "usage"}, {Price: "pack"}}, Trial: day})
	sub := checkout.Subscription()
	a.Advance(2 * day)
	sub.ChangePriceAndInvoice("pro")
	sub.LastPayment().RefundPart(1)
	sub.LastPayment().Dispute()
	sub.FailPayments()
	a.Advance(40 * day)
	sub.PauseCollection(stripetest.Void)
	sub.CancelAtPeriodEnd()
	a.Checkout(stripetest.Order{Price: "pack", Guest: true, Delayed: true})
	a.OpenCheckout(stripetest.Order{Price: "pack"})
	a.DeleteCustomer(a.Subscribe(stripetest.Order{Price: "basic", DueIn: day}).Customer)

	check := func(method, target string, r reply) {
		for _, fault := range d.checkValue(r.want(200).body, d.reply(t, method, target), "") {
			t.Errorf("%s: %s", target, fault)
		}
	}
	for _, target := range []string{
		"/v1/prices/usage?expand[]=product",
		"/v1/subscriptions?status=all&expand[]=data.customer&expand[]=data.latest_invoice",
		"/v1/checkout/sessions?expand[]=data.line_items&expand[]=data.payment_intent",
		"/v1/invoices?expand[]=data.payments",
		"/v1/charges?expand[]=data.payment_intent",
		"/v1/disputes",
		"/v1/events",
		"/v1/billing/meters",
		"/v1/billing/meters/" + a.meter + "/event_summaries?start_time=0&end_time=60&customer=" + sub.Customer,
	} {
		check("GET", target, a.get(target))
	}
	check("POST", "/v1/billing/meter_events", a.report(sub.Customer, "one", 1, a.Now()))
	check("POST", "/v1/billing_portal/sessions", a.call("POST", "/v1/billing_portal/sessions", "customer="+sub.Customer))
}

func TestSchemaChecksFindFaults(t *testing.T) {
	d := openAPI(t)
	subscription := d.reply(t, "GET", "/v1/subscriptions/sub_1")
	type preBasil struct {
		End    int64 `json:"current_period_end"`
		Status int64 `json:"status"`
	}
	equal(t, "faults of a type", len(d.checkType(reflect.TypeFor[preBasil](), subscription, "")), 2)
	value := map[string]any{"current_period_end": json.Number("1"), "status": "ended", "created": nil}
	equal(t, "faults of a value", len(d.checkValue(value, subscription, "")), 3)
}
