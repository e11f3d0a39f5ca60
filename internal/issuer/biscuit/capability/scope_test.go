package capability

import (
	"slices"
	"strings"
	"testing"
)

// withKeys writes out the keys of the two third parties.
var withKeys = strings.NewReplacer("PARTNER", partner.public.String(), "AUDITOR", auditor.public.String()).Replace

func TestAPolicyTrustsOnlyWhomItNames(t *testing.T) {
	text := appendThirdParty(minted(`user(1)`, `group("holder")`), partner, `group("staff")`)
	for policy, want := range map[string]string{
		`allow if group("staff")`:                                            "deny",
		`allow if group("staff") trusting PARTNER`:                           "allow",
		`trusting PARTNER; allow if group("staff")`:                          "allow",
		`allow if group("staff") trusting AUDITOR`:                           "deny",
		`allow if group("holder") trusting PARTNER, previous`:                "deny",
		`allow if user(1), group("staff") trusting PARTNER`:                  "deny",
		`allow if user(1), group("staff") trusting authority, PARTNER`:       "allow",
		`staff(true) <- group("staff") trusting PARTNER; allow if staff($x)`: "deny",
	} {
		if got := outcome(decide(text, withKeys(policy))); got != want {
			t.Errorf("%s: got %s, want %s", policy, got, want)
		}
	}
}

func TestNoTrustMakesAReservedFactCount(t *testing.T) {
	const trusting = " trusting authority, previous, PARTNER"
	for _, fact := range []string{
		`entitlement("pro")`, `adapter_hash("a")`, `depth(1)`, `operation("POST", "/charge")`, `time(1999-01-01T00:00:00Z)`,
		`correlation_id("a")`, `prior_event("GET /search", "a", 1)`, `delegation_chain("a")`, `ordinary(1)`,
	} {
		want := "deny"
		if fact == "ordinary(1)" {
			want = "allow"
		}
		check := withKeys("check if " + fact + trusting)
		for _, claim := range []string{fact, fact + " <- true"} {
			claimed := appendThirdParty(minted("user(1)"), partner, claim)
			for asker, err := range map[string]error{
				"the policy":           decide(claimed, check),
				"a rule of the policy": decide(claimed, withKeys("ok(1) <- "+fact+trusting+"; allow if ok(1)"+trusting)),
				"the first block":      decide(appendThirdParty(minted(check), partner, claim), "allow if true"),
				"a later block":        decide(minted("user(1)", claim, check), "allow if true"),
			} {
				if outcome(err) != want {
					t.Errorf("%s, asked for by %s: got %v, want %s", claim, asker, err, want)
				}
			}
			if c := must(Verify(claimed, root)); c.Entitlements != nil || c.AdapterHash != "" || c.Depth != 1 {
				t.Errorf("%s: got %+v", claim, c.Contents)
			}
		}
	}
	text := appendThirdParty(minted("user(1)"), partner, `grant("pro")`)
	wantError(t, decide(text, withKeys(`entitlement($e) <- grant($e)`+trusting+`; allow if entitlement("pro")`+trusting)), "no policy")
	_, err := Mint(issuer, Grant{Datalog: []string{withKeys(`entitlement($e) <- grant($e)` + trusting)}})
	wantError(t, err, "reserved name")
}

func TestABlockKeepsItsOwnFacts(t *testing.T) {
	text := minted("user(1)", `depth(1); deep(true) <- depth(1); check if depth(1), deep(true)`)
	for _, policy := range []string{"allow if true", "allow if true trusting authority"} {
		if err := decide(text, policy); err != nil {
			t.Errorf("%s: %v", policy, err)
		}
	}
}

func TestAttenuatingAfterAThirdParty(t *testing.T) {
	first := minted(withKeys(`name("a"); check if true trusting AUDITOR`))
	text := appendThirdParty(first, partner, withKeys(`group("b"); check if true trusting PARTNER`))
	text = must(Attenuate(text, Grant{Datalog: []string{withKeys(`check if name("a"), group("b") trusting authority, PARTNER`)}, Seal: true}))
	if err := decide(text, "allow if true"); err != nil {
		t.Error(err)
	}
	if got := must(Verify(text, root)).ExternalKeys; !slices.Equal(got, []string{"", partner.public.String(), ""}) {
		t.Errorf("got the external keys %q", got)
	}
}
