package customers

import (
	"errors"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/issuer/registry"
	"github.com/tollgate-gateway/tollgate/policy"
)

func TestParseUnits(t *testing.T) {
	for text, want := range map[string]int64{"1": 1, "1_000": 1000, "1000000000000000": 1e15} {
		if got, err := ParseUnits(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "0", "1000000000000001", "99999999999999999999", "1.5", "1,000", "1e3", "_1", "1__0", "0x10", "-5", "−5"} {
		_, err := ParseUnits(text)
		if err == nil || errors.Is(err, ErrNegativeUnits) != strings.ContainsAny(text, "-−") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestParseGrantRef(t *testing.T) {
	for _, ref := range []string{
		"cs_test_a1B2c3D4e5F6g7H8i9J0k1L2m3N4o5P6q7R8s9T0u1V2w3X4y5Z6a7B8c9", "LIC1-2030-07", "tg_order_7", "請求書 2030/7", strings.Repeat("é", 64), Seed{}.GrantRef(),
	} {
		if got, err := ParseGrantRef(" " + ref + "\n"); got != ref || err != nil {
			t.Errorf("%q: got %q, %v", ref, got, err)
		}
	}
	key := registry.NewKey([]byte("seed"))
	for ref, want := range map[string]string{
		" ": "empty", strings.Repeat("é", 65): "130 bytes", "a\nb": "one line", "a\u2028b": "one line", "a\xffb": "UTF-8",
		key: "license key", "top-up for " + key: "license key", "LIC1-" + strings.Repeat("A", 200): "license key",
	} {
		if _, err := ParseGrantRef(ref); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), key[:12]) {
			t.Errorf("%q: got %v, want an error that says %q", ref, err, want)
		}
	}
}

func TestRefOfASeedNeverChanges(t *testing.T) {
	// A retry across an upgrade would otherwise add its grant twice.
	if got := (Seed{1}).GrantRef(); got != "grant_08a53b70f634fe88e478" {
		t.Errorf("got %s", got)
	}
	if first, second := (Seed{}).GrantRef(), (Seed{}).GrantRef(); first == second {
		t.Errorf("the zero seed gives %s twice", first)
	}
}

func TestCreditMeter(t *testing.T) {
	s := Service{Gates: []*gate.Gate{{Meter: "pages"}, {Meter: "default"}, {Meter: "pages"}}}
	quota := policy.Limits{{Kind: policy.Quota, Period: policy.Month}}
	for _, c := range []struct {
		named  string
		meters []meterLimits
		want   string
	}{
		{"", []meterLimits{{meter: "default"}, {meter: "pages", limits: quota}}, "pages"},
		{"default", []meterLimits{{meter: "default"}, {meter: "pages", limits: quota}}, "default"},
		{"", []meterLimits{{meter: "default"}}, "default"},
		{"", []meterLimits{{meter: "default", limits: quota}, {meter: "pages", limits: quota}}, "meter: name the one"},
		{"", []meterLimits{{meter: "default"}, {meter: "pages"}}, "meter: name the one"},
		{"", nil, "meter: name the one that the credits are for; choose default, pages"},
		{"@keygen", nil, "meter: no license block has that meter"},
	} {
		got, err := s.creditMeter(c.named, &effective{meters: c.meters})
		if err != nil {
			got = err.Error()
		}
		if !strings.HasPrefix(got, c.want) {
			t.Errorf("%q among %v: got %q, want %q", c.named, c.meters, got, c.want)
		}
	}
}

func TestFill(t *testing.T) {
	quota := func(most, overage int64) policy.Limit {
		return policy.Limit{Kind: policy.Quota, Max: most, Overage: overage}
	}
	for name, c := range map[string]struct {
		use  quotaUse
		want Fill
	}{
		"part of a quota":        {quotaUse{quota: quota(10, 0), taken: 8, remaining: 2}, Fill{Share: 0.8}},
		"all of it":              {quotaUse{quota: quota(10, 0), taken: 10}, Fill{Share: 1}},
		"credits behind it":      {quotaUse{quota: quota(10, 0), taken: 10, credits: 10}, Fill{Share: 0.5}},
		"prepaid and unused":     {quotaUse{quota: quota(0, 0), credits: 5}, Fill{}},
		"prepaid and low":        {quotaUse{quota: quota(0, 0), taken: 9, fromCredit: 9, credits: 1}, Fill{Share: 0.9}},
		"prepaid and spent":      {quotaUse{quota: quota(0, 0), taken: 9, fromCredit: 9}, Fill{Share: 1}},
		"prepaid with none":      {quotaUse{quota: quota(0, 0)}, Fill{Share: 1}},
		"in overage":             {quotaUse{quota: quota(10, 5), taken: 12, overage: 2}, Fill{Share: 1.2, InOverage: true}},
		"overage used up":        {quotaUse{quota: quota(10, 5), taken: 15, overage: 5}, Fill{Share: 1.5}},
		"overage alone":          {quotaUse{quota: quota(0, policy.Unlimited), taken: 7, overage: 7}, Fill{Share: 1, InOverage: true}},
		"a top-up after overage": {quotaUse{quota: quota(10, 5), taken: 15, overage: 5, credits: 5}, Fill{Share: 0.75}},
	} {
		if got := c.use.fill(); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
	if denies, serves := (Fill{Share: 1}), (Fill{Share: 3, InOverage: true}); !denies.fuller(serves) || serves.fuller(denies) {
		t.Error("a quota that denies is not the fullest")
	}
}
