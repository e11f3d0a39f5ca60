package cli

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

func TestColumnTitles(t *testing.T) {
	for want, titles := range map[string][]string{
		"read as expires":         {"Expiry Date (UTC)", "expires_at_utc", "expiresAtUtc", "Expiration [GMT]", "Expiry (YYYY-MM-DD)", "License Expiry", "Expires (optional)", "Expiry (UTC, required)"},
		"read as trial":           {"Trial (Y/N)", "Is Trial?"},
		"read as entitlements":    {"Entitlements (comma-separated)"},
		"read as license_id":      {"License ID (optional)"},
		"looks like expires":      {"Expiry Date (PST)", "Expiry (UTC+2)", "Expiry MM", "Expiry (YYYY-DD-MM)", "Card Expiry", "Valid Until", "validTo", "End Date", "current_period_end", "Trial Ends", "Exp. Date", "Gültig bis", "Expires (Y/N)", "Days Valid", "Valid For", "Renew By"},
		"looks like trial":        {"Free Trial", "Trial No.", "Trial Required"},
		"looks like entitlements": {"Features", "Entitlement Codes", "Entitlements (yes/no)"},
		"looks like fingerprint":  {"Machine ID", "HWID", "Device Fingerprint", "Fingerprint Required", "Fingerprint (Y/N)"},
		"looks like license_id":   {"License UUID"},
		"carried":                 {"id", "Product No.", "Product N°", "Product Name", "Product (Yes/No)", "Product Optional", "Paddle License ID", "License Code", "License Key (optional)", "Date Sent", "Vendor", "Industrial", "Export", "Payment Terms"},
	} {
		for _, title := range titles {
			h, err := issueColumns.readHeader(&sheet.Sheet{Header: []string{title}}, nil)
			if err != nil {
				t.Fatalf("%s: %v", title, err)
			}
			got := "carried"
			if name := h.nameAt(0); name != "" {
				got = "read as " + name
			}
			if warnings := h.warnings(); warnings != nil {
				got = warnings[0]
			}
			if !strings.Contains(got, want) {
				t.Errorf("%s: got %q, want %q", title, got, want)
			}
		}
	}
}

func TestAPlainTitleGoesFirst(t *testing.T) {
	_, notes, err := issueList(t, "Expiry (UTC),expires\nsoon,30d\n")
	if err != nil || !strings.Contains(notes, `the column "Expiry (UTC)" is not read`) {
		t.Errorf("got %v and the notes %q", err, notes)
	}
}

func TestIgnoringTwoColumnsWithOneTitle(t *testing.T) {
	s := &sheet.Sheet{Header: []string{"Product ID", "Product ID", "License ID", "license_id"}}
	h, err := issueColumns.readHeader(s, []string{"Product ID", "Product ID", "License ID", "License ID"})
	if err != nil {
		t.Fatal(err)
	}
	if read, _ := h.split(); strings.Join(read, " ") != idColumn {
		t.Errorf("the columns read are %q", read)
	}
}

func TestAListOfKeysIsNotTakenForAHeader(t *testing.T) {
	key := "LIC1-" + strings.Repeat("CANARY", 40)
	if _, notes, err := issueList(t, key+"1\n"+key+"2\n"); err == nil || strings.Contains(notes, "CANARY") {
		t.Errorf("got %v and the notes %q", err, notes)
	}
}

func TestTheSummaryIsBounded(t *testing.T) {
	var counts nameCounts
	for i := range maxNamesCounted + 5 {
		counts.add(fmt.Sprint("name", i))
	}
	counts.add("name0")
	if got := counts.String(); !strings.HasPrefix(got, "name0 (2), ") || !strings.HasSuffix(got, "name999 (1), and others (5)") {
		t.Errorf("got %s", got)
	}
}
