package cli

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestSeatsInAList(t *testing.T) {
	out, _, err := issueList(t, "name,entitlements,Seats\nAnn,pro,007\nBob,,\nCy,\"seats=2,pro\",2\nDi,,Unlimited\n", "--seats", "5", "--format", "json")
	var keys []issuedKey
	if err != nil || json.Unmarshal([]byte(out), &keys) != nil || len(keys) != 4 {
		t.Fatalf("got %v and %q", err, out)
	}
	for i, want := range []string{"pro seats=7", "seats=5", "pro seats=2", "seats=unlimited"} {
		if got := strings.Join(keys[i].Entitlements, " "); got != want || keys[i].Line != i+2 {
			t.Errorf("line %d: got %q, want %q on line %d", keys[i].Line, got, want, i+2)
		}
	}
}

func TestWrongSeatsIssueNothing(t *testing.T) {
	for _, c := range []struct{ list, flags, want string }{
		{"name\nAnn\n", "--seats -1", "--seats: want a whole number"},
		{"name\nAnn\n", "--seats 10001", "--seats: want a whole number"},
		{"name\nAnn\n", "--seats 5 --entitlement seats=9", "another number of seats"},
		{"name,seats\nAnn,few\n", "", `--ignore-column "seats"`},
		{"name,seats\nAnn,5\n", "--entitlement seats=9", "another number of seats"},
		{"name,entitlements\nAnn,seats=9\n", "--seats 5", "line 2: --seats: "},
	} {
		if _, _, err := issueList(t, c.list, strings.Fields(c.flags)...); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q with %q: got %v, want %q", c.list, c.flags, err, c.want)
		}
	}
}

func TestRenewalKeepsSeats(t *testing.T) {
	list, _, err := issueList(t, "name\nAnn\n", "--seats", "5", "--entitlement", "pro")
	if err != nil {
		t.Fatal(err)
	}
	for flags, want := range map[string]string{"--entitlement pro": "(seats)", "--seats 5": "(entitlements)"} {
		if _, _, err := issueList(t, list, strings.Fields(flags)...); err == nil || !strings.Contains(err.Error(), "drop terms of the old one "+want) {
			t.Errorf("%s: got %v, want a refusal to drop %s", flags, err, want)
		}
	}
	for seats, warns := range map[string]bool{"4": true, "5": false, "6": false, "unlimited": false} {
		_, notes, err := issueList(t, list, "--entitlement", "pro", "--seats", seats)
		if err != nil || strings.Contains(notes, "Warning") != warns {
			t.Errorf("--seats %s: got %v and the notes %q", seats, err, notes)
		}
	}
}
