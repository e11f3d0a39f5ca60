package cli

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/util/sheet"
)

// checkedRows returns each row's license as JSON, and then the warnings.
func checkedRows(list string, defaults customers.NewLicense) (string, error) {
	s, err := sheet.Parse([]byte(list), createColumns.rankTitle)
	if err != nil {
		return "", err
	}
	h, err := createColumns.readHeader(s, nil)
	if err != nil {
		return "", err
	}
	r, err := newRowReader(h, defaults)
	if err != nil {
		return "", err
	}
	if _, err := checkList(r, s.Rows); err != nil {
		return "", err
	}
	var texts []string
	for _, row := range s.Rows {
		l, _ := r.read(row)
		text, _ := json.Marshal(l)
		texts = append(texts, string(text))
	}
	return strings.Join(append(texts, h.warnings()...), "\n"), nil
}

func TestRowsOfAList(t *testing.T) {
	const hash = `{"key_sha256":"5e884898da28047151d0e56f8dc6292773603d0d6aabbdd62a11ef721d1542d8"}` // of "password"
	for list, want := range map[string]string{
		"API Key\npassword\n": hash,
		"hash\nXohImNooBHFR0OVvjcYpJ3NgPQ1qq73WKhHvch0VQtg=\n":           hash,
		"Our customers\n\nE-Mail;Name\nann@example.com;\"Ann\n\tLee\"\n": `{"email":"ann@example.com","name":"Ann Lee"}`,
		"name,entitlements\nNan,budget\n":                                `{"entitlements":["budget"],"name":"Nan"}`,
		"name,note\nAnn,x\nBob,quota\n":                                  `{"name":"Ann"}` + "\n" + `{"name":"Bob"}`,
		"Seats\n25\n":                                                    `{"seats":25}`,
		"quota,Rate Limit,concurrency,Cycle Day\n5 day,1 1s,2,3\n":       `{"quota":"5 day","rate":"1 1s","concurrency":2,"cycle_day":3}`,
		"labels,Label: crm\na=1; b=x=y,7\n":                              `{"labels":{"a":"1","b":"x=y","crm":"7"}}`,
		"name,state,deleted_at\nAnn,Texas,\n":                            `{"name":"Ann"}`,
	} {
		if got, err := checkedRows(list, customers.NewLicense{}); got != want || err != nil {
			t.Errorf("%q: got %s, %v; want %s", list, got, err, want)
		}
	}
}

func TestOneRowsLabelsDoNotReachTheNext(t *testing.T) {
	var defaults customers.NewLicense
	setLabel(&defaults.Terms, "from", new("flag"))
	got, err := checkedRows("name,label.crm\nAnn,7\nBob,\n", defaults)
	if !strings.HasSuffix(got, `{"name":"Bob","labels":{"from":"flag"}}`) || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestColumnsThatOnlyLookRead(t *testing.T) {
	for title, like := range map[string]string{"Access Token": "key", "Hashed Key": "key_sha256", "Plan": "entitlements", "Valid Until": "expires"} {
		if got, err := checkedRows("name,"+title+"\nAnn,x\n", customers.NewLicense{}); !strings.Contains(got, "looks like "+like+".") || err != nil {
			t.Errorf("%s: got %s, %v", title, got, err)
		}
	}
}

func TestFaultsOfAList(t *testing.T) {
	var manyBatches strings.Builder
	for i := range customers.MaxBatch + 1 {
		fmt.Fprintf(&manyBatches, "same,CANARY-%04d\n", i)
	}
	for list, want := range map[string]string{
		"CANARY-one\nCANARY-two\n":                "names no column that create reads",
		"key\nCANARY\n":                           "line 2: key: an imported key has 8 to",
		"key\n1.23457E+15\n":                      "only part of a key",
		"key\nN/A\n":                              "stands for no value",
		"key_sha256\nCANARY\n":                    "want the key's SHA-256",
		"email\nCANARY\n":                         "line 2: email: want one address",
		"labels\nCANARY\n":                        "write name=value",
		"name\nCANARY\xe9\n":                      "--encoding",
		"expires\n01/02/2030\n":                   "either way round",
		"license_id\nkey_0123456789abcdef0123\n":  "that is a key's id",
		"license_id\nann\nANN\n":                  "line 3: line 2 has the same license_id",
		"name,Status\nAnn,active\nBob,Revoked\n":  `line 3: the column "Status" says`,
		"name,deletedAt\nAnn,2020-01-01\n":        `the column "deletedAt" says`,
		"license_id,key\n" + manyBatches.String(): "line 1002: a license has at most 1000 keys",
		"key\n" + strings.ReplaceAll(manyBatches.String(), ",", "") + "sameCANARY-0000\n": "line 1003: line 2 has the same key",
		"license_id,key,quota\nann,CANARY-one,5 day\nann,CANARY-two,6 day\n":              "and another quota",
	} {
		if _, err := checkedRows(list, customers.NewLicense{}); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "CANARY") {
			t.Errorf("%.40q: got %v, want %q", list, err, want)
		}
	}
}
