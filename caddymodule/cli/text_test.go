package cli

import (
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/meter/usage"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
)

func TestACustomersTextCannotSteerATerminal(t *testing.T) {
	const hostile = "a\x1b[2J\u202e\u2066\nb"
	d := customers.Details{
		License: customers.License{
			Product: hostile, Plan: hostile, Entitlements: []string{hostile}, Email: hostile, Name: hostile, Labels: map[string]string{hostile: hostile},
			Own: customers.Terms{Entitlements: customers.To([]string{hostile})},
		},
		Suspension: &record.Suspension{Message: hostile},
		Keys:       []customers.Key{{Name: hostile}},
		LastDenial: &record.Denial{Message: hostile},
	}
	var out labeledText
	writeDetails(&out, d)
	_ = table.Print(&out, table.Text, licenseTextLayout, []customers.License{d.License})
	_ = table.Print(&out, table.Text, keyTextLayout(false), d.Keys)
	if text := out.String(); strings.ContainsAny(text, "\x1b\u202e\u2066") || strings.Contains(text, "\nb") || strings.Count(text, `\u202e`) != 15 {
		t.Errorf("got %q", text)
	}
}

func TestStatusOfRecordsAndOutboxes(t *testing.T) {
	fleet := func(outdated int, records record.Status) state.Status {
		return state.Status{Redis: &state.RedisStatus{Up: true, Outdated: outdated, Records: &records}}
	}
	outbox := func(o state.OutboxStatus) state.Status { return state.Status{Outboxes: []state.OutboxStatus{o}} }
	since := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	for want, status := range map[string]state.Status{
		" in sync; nodes without records: 0\n":                        fleet(0, record.Status{InSync: true, Copied: true}),
		"nodes without records: 2; CHANGES ARE REFUSED":               fleet(2, record.Status{InSync: true, Copied: true}),
		"UNREADABLE: 3 of them: another secret":                       fleet(0, record.Status{InSync: true, Copied: true, Unreadable: 3, Error: "another secret"}),
		"DOWN: no permission":                                         fleet(0, record.Status{Error: "no permission"}),
		"NOT COPIED YET":                                              fleet(0, record.Status{}),
		"NOT IN SYNC":                                                 fleet(0, record.Status{Copied: true}),
		"up; 0 of at most 9 waiting, 0 dropped, last delivery 2026-0": outbox(state.OutboxStatus{Limit: 9, LastDelivery: since}),
		"FAILING; 2 of at most 9 waiting since 2026-01-02T03:04:05Z, 1 dropped, last delivery never, last error: 500": outbox(
			state.OutboxStatus{Waiting: 2, Limit: 9, Oldest: since, Dropped: 1, LastError: "500"}),
		"DISABLED": outbox(state.OutboxStatus{Disabled: true, LastError: "410"}),
	} {
		var out labeledText
		writeStatus(&out, admin.Status{Status: customers.Status{Status: status}})
		if !strings.Contains(out.String(), want) {
			t.Errorf("want %q in\n%s", want, &out)
		}
	}
}

func TestWhatCannotBeReadIsNotCalledAbsent(t *testing.T) {
	d := customers.Details{
		License: customers.License{Source: record.Registry, ExpiresAt: new(time.Unix(1e9, 0)), LimitsUnknown: true, ActivityUnknown: true},
		Keys:    []customers.Key{{}},
	}
	var out labeledText
	writeDetails(&out, d)
	_ = table.Print(&out, table.Text, licenseTextLayout, []customers.License{d.License})
	_ = table.Print(&out, table.Text, keyTextLayout(d.ActivityUnknown), d.Keys)
	if text := out.String(); strings.Contains(text, "never") || strings.Count(text, "unknown") != 6 {
		t.Errorf("got:\n%s", text)
	}
}

func TestCreditsAndOverageMoveNoColumn(t *testing.T) {
	var out strings.Builder
	_ = table.Print(&out, table.Text, licenseTextLayout, []customers.License{
		{ID: "a", State: record.Active, Source: record.Registry, Email: "ann@example.com", Name: "Ann Lee"},
		{ID: "b", State: record.Active, Source: record.Registry, Credits: 7},
	})
	_ = table.Print(&out, table.Text, usageTextLayout, []*usage.Line{
		{License: "a", Meter: "m", Used: 5, Complete: true, Plan: "pro", Email: "ann@example.com", Name: "Ann Lee"},
		{License: "b", Meter: "m", Used: 5, Complete: true, Overage: 2},
	})
	const want = `license_id  state   plan  expires  quota_used  last_used  email            name     credits
a           active  -     never    -           never      ann@example.com  Ann Lee
b           active  -     never    -           never      -                -        7
license_id  meter  from  to  used  unaccounted  plan  email            name     from_credit  overage
a           m      -     -   5     unknown      pro   ann@example.com  Ann Lee
b           m      -     -   5     unknown      -     -                -        0            2
`
	if out.String() != want {
		t.Errorf("got:\n%s", &out)
	}
}
