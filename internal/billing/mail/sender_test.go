package mail

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

// A synctest bubble starts on 1 January 2000.
const monthly = `"meter":"default","period":"month","limit":1000,"resets_at":"2000-02-01T00:00:00Z"`

func monthlyQuota(credits, overage int64) []customers.Limit {
	usage := gate.LimitUsage{Kind: policy.Quota, Period: "month", Limit: "1000", OverageLimit: overage}
	return []customers.Limit{{LimitUsage: usage, Meter: "default", Credits: credits}}
}

func withShop(t *testing.T, test func(*testing.T, *shop)) {
	synctest.Test(t, func(t *testing.T) {
		s := newShop(t)
		s.sell("a", "ada@example.com")
		s.limits = monthlyQuota(0, 0)
		test(t, s)
	})
}

var eachMail = []struct{ event, fields, subject, says string }{
	{state.Purchased, "", "your account is ready", "/account?link=a-1\n\nIt works once, until 2 January 2000 at 00:00 UTC."},
	{state.LinkRequested, `"license_ids":["a"]`, "your sign-in link", "(plan pro):\nhttps://api.example.com/account?link=a-1\n"},
	{state.QuotaWarning, monthly + `,"used":812,"percent":80`, "you have used 81% of your monthly quota", "812 of the 1,000 units in your monthly quota. It resets on 1 February 2000 at 00:00 UTC."},
	{state.QuotaSpent, monthly + `,"used":1000`, "your monthly quota is used up", "Until then, further requests are refused"},
	{state.QuotaSpent, `"meter":"images","period":"total","limit":1,"resets_at":""`, "your quota is used up", "quota of 1 unit is used up, or has too little left for a request. It does not reset."},
	{state.OverageStarted, monthly + `,"overage_limit":5000`, "your usage now counts as overage", "count as overage (up to 5,000 units)"},
	{state.CreditsLow, `"meter":"default","credits":20`, "your credits are running low", "You have 20 credits left."},
	{state.CreditsSpent, `"meter":"default","credits":0`, "your credits are used up", "Add more"},
	{notify.Expiring, `"expires_at":"2000-01-05T12:00:00Z"`, "your license expires on 5 January 2000", "5 January 2000 at 12:00 UTC"},
}

func TestEachMail(t *testing.T) {
	for _, c := range eachMail {
		withShop(t, func(t *testing.T, s *shop) {
			s.edit("a", func(r *record.Record) {
				r.Name = "CANARY https://evil.example"
				r.Labels = map[string]string{"note": "CANARY"}
			})
			queued := message(c.event, "a", c.fields)
			pass(time.Second)
			m := s.mail(queued)
			same(t, "the subject", m.subject, "Acme: "+c.subject)
			m.says(t, c.says, "https://api.example.com/account", "License a", "\n\nAcme\n")
			same(t, "the buyer's words", strings.Contains(fmt.Sprint(m), "CANARY") || strings.Contains(m.text, "ada@"), false)
			same(t, "a link", strings.Contains(m.text, "?link="), c.event == state.Purchased || c.event == state.LinkRequested)
			for name, want := range map[string]string{
				"From": `"Acme" <billing@example.com>`, "To": "<ada@example.com>", "Message-ID": "<msg_1@example.com>",
				"Date": "Sat, 01 Jan 2000 00:00:00 +0000", "Auto-Submitted": "auto-generated",
			} {
				same(t, name, m.header.Get(name), want)
			}
		})
	}
}

func TestNoMailWithoutAnAddressOrForARevokedLicense(t *testing.T) {
	for _, end := range []func(*shop){func(s *shop) { s.sell("a", "") }, func(s *shop) { s.barred["a"] = true }} {
		withShop(t, func(t *testing.T, s *shop) {
			end(s)
			for _, c := range eachMail {
				same(t, c.event, s.send(message(c.event, "a", c.fields)), notify.ErrObsolete)
			}
			same(t, "links made", s.links, 0)
		})
	}
}

func TestWithNoAccountPage(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		s.page = nil
		same(t, "a purchase", s.send(message(state.Purchased, "a", "")), notify.ErrObsolete)
		m := s.mail(message(state.QuotaSpent, "a", monthly))
		same(t, "with no name", m.subject, "example.com: your monthly quota is used up")
		same(t, "names a page", strings.Contains(m.text, "account page"), false)
		s.from.Name = "Büro\r\nBcc: x@example.com " + strings.Repeat("é", 400)
		m = s.mail(message(state.QuotaSpent, "a", monthly))
		same(t, "with the sender's name", m.subject, s.from.Name+": your monthly quota is used up")
		same(t, "Bcc", m.header.Get("Bcc"), "")
	})
}

func TestASpentQuotaSaysWhatFollows(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		s.limits = monthlyQuota(30, -1)
		s.mail(message(state.QuotaSpent, "a", monthly)).says(t, "Further requests use your credits. You have 30 credits left.")
		s.limits = monthlyQuota(0, -1)
		s.mail(message(state.QuotaSpent, "a", monthly)).says(t, "Further requests count as overage, which")
	})
}

func TestStaleMailIsNotSent(t *testing.T) {
	for name, c := range map[string]struct {
		event, fields string
		// fresh is the longest wait that still sends it, after change.
		fresh  time.Duration
		change func(*shop)
	}{
		"the period is over":  {state.QuotaWarning, monthly, 31 * day, nil},
		"the license expired": {notify.Expiring, `"expires_at":"2000-01-03T00:00:00Z"`, 2 * day, nil},
		"nobody waits":        {state.LinkRequested, `"license_ids":["a"]`, requestLifetime, nil},
		"a larger plan":       {state.QuotaSpent, monthly, settleTime, func(s *shop) { s.limits[0].Limit = "5000" }},
		"a top-up":            {state.CreditsSpent, `"meter":"default","credits":0`, settleTime, func(s *shop) { s.limits[0].Credits = 100 }},
	} {
		withShop(t, func(t *testing.T, s *shop) {
			m := message(c.event, "a", c.fields)
			if c.change != nil {
				c.change(s)
			}
			pass(c.fresh - time.Second)
			same(t, name+", just before", s.send(m), nil)
			pass(2 * time.Second)
			same(t, name, s.send(m), notify.ErrObsolete)
		})
	}
}

func TestAShortQuotaMailsEachKindOnceAWeek(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		s.sell("b", "bob@example.com")
		hourly := func() string {
			return `"meter":"default","period":"hour","limit":10,"resets_at":"` + time.Now().Add(time.Hour).Format(time.RFC3339) + `"`
		}
		s.refusal = errors.New("down")
		same(t, "a failure", s.send(message(state.QuotaSpent, "a", hourly())), s.refusal)
		s.refusal = nil
		for range 8 * 24 {
			_ = s.send(message(state.QuotaWarning, "a", hourly()))
			_ = s.send(message(state.QuotaSpent, "a", hourly()))
			pass(time.Hour)
		}
		same(t, "mails in eight days", len(s.sent), 4)
		s.mail(message(state.QuotaSpent, "b", hourly())).says(t, "at most once a week")
		s.mail(message(state.QuotaSpent, "a", monthly))
	})
}

func TestLinksGoOnlyToTheirLicensesAddress(t *testing.T) {
	withShop(t, func(t *testing.T, s *shop) {
		s.sell("b", "ADA@example.com")
		s.sell("sold", "eve@example.com")
		s.sell("forgotten", "")
		request := message(state.LinkRequested, "forgotten", `"license_ids":["forgotten","a","sold","b"]`)
		m := s.mail(request)
		same(t, "to", m.to, "ada@example.com")
		m.says(t, "link=a-1\n", "link=b-2\n", "Each link works once")
		same(t, "another's link", strings.Contains(m.text, "sold"), false)
		s.mail(request).says(t, "link=a-3\n")
	})
}

func TestAnAddressCannotAddToAMail(t *testing.T) {
	for _, to := range []string{"a@example.com\r\nBcc: b@example.com", "a@example.com> NOTIFY=NEVER", `"see evil.example"@example.com`, "Eve <a@example.com>", "a@example.com, b@example.com", "a\u0085@example.com", ""} {
		_, err := newEnvelope(must(ParseFrom("billing@example.com")), to, "id", time.Now(), letter{})
		if err == nil || strings.Contains(err.Error(), "example.com") {
			t.Errorf("%q: got %v", to, err)
		}
	}
}
