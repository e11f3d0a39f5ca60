package offline

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Layout says how to read the data of a signed key. The zero value reads
// what Keygen embeds by default.
type Layout struct {
	// Paths into JSON data, with dots between the names.
	License, Product, Expiry, Entitlements string
	// AssumeProduct is the product of a key that names none.
	AssumeProduct string
	// Opaque gives a key that names no license an id derived from its data.
	Opaque bool
}

// Set gives the path of the field called name.
func (l *Layout) Set(name, path string) error {
	into := map[string]*string{"license": &l.License, "product": &l.Product, "expiry": &l.Expiry, "entitlements": &l.Entitlements}[name]
	switch {
	case into == nil:
		return fmt.Errorf("got %.32q, want license, product, expiry or entitlements", name)
	case strings.Contains("."+path+".", ".."):
		return fmt.Errorf("%s: want names with dots between them, such as license.id", name)
	}
	*into = path
	return nil
}

// Terms is what a signed key says.
type Terms struct {
	// License has no Product if the key names none.
	License *verify.License
	// NotBefore is a JWT's nbf claim, or zero.
	NotBefore time.Time
}

// usableID matches what Keygen allows as an id.
var usableID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,254}$`)

// Read returns the terms in k's data. It checks no signature. Its error matches
// [verify.ErrRefused].
func (l Layout) Read(k *verify.KeygenKey) (Terms, error) {
	data := keyData(k.Data)
	lic := &verify.License{
		Source:  "keygen",
		ID:      data.id(cmp.Or(l.License, "license.id")),
		Product: data.id(cmp.Or(l.Product, "product.id")),
	}
	if k.JWT && l.License == "" {
		lic.ID = cmp.Or(lic.ID, data.id("sub"))
	}
	if lic.ID == "" && l.Opaque {
		sum := sha256.Sum256(k.Data)
		lic.ID = uuid.NewSHA1(uuid.NameSpaceOID, sum[:]).String()
	}
	if !usableID.MatchString(lic.ID) {
		return Terms{}, unreadable("names no license by a usable id")
	}
	if lic.Product == "" {
		if product := data.at(cmp.Or(l.Product, "product")); product != nil && string(product) != "null" {
			return Terms{}, unreadable("names its product in an unknown way")
		}
		lic.Product = l.AssumeProduct
	}
	var ok bool
	lic.ExpiresAt, ok = data.time(cmp.Or(l.Expiry, "license.expiry"))
	if !ok || l.Expiry != "" && data.at(l.Expiry) == nil {
		return Terms{}, unreadable("has no readable expiry")
	}
	if codes := data.at(l.Entitlements); l.Entitlements != "" && codes != nil {
		var list []string
		if json.Unmarshal(codes, &list) != nil {
			return Terms{}, unreadable("has entitlements that are not a list of strings")
		}
		lic.Entitlements = verify.NewEntitlements(list...)
	}
	lic.IssuedAt, _ = data.time("license.created") // only shown
	if policy := data.id("policy.id"); policy != "" {
		lic.Keygen = &verify.KeygenDetails{Policy: policy, Owner: data.id("user.id")}
	}
	if k.JWT {
		return data.applyJWTDates(lic)
	}
	return Terms{License: lic}, nil
}

// applyJWTDates applies a JWT's own dates, which hold under any layout.
func (d keyData) applyJWTDates(lic *verify.License) (Terms, error) {
	expiry, expiryOK := d.time("exp")
	start, startOK := d.time("nbf")
	if !expiryOK || !startOK {
		return Terms{}, unreadable("has an exp or nbf claim that is not a time")
	}
	if !expiry.IsZero() && (lic.ExpiresAt.IsZero() || expiry.Before(lic.ExpiresAt)) {
		lic.ExpiresAt = expiry
	}
	if lic.IssuedAt.IsZero() {
		lic.IssuedAt, _ = d.time("iat")
	}
	return Terms{lic, start}, nil
}

// Check refuses a key that is not yet valid.
func (t Terms) Check(now time.Time) error {
	const clockSlack = 5 * time.Minute
	if now.Add(clockSlack).Before(t.NotBefore) {
		return fmt.Errorf("%w: it is not valid before %s", verify.ErrRefused, t.NotBefore.Format(time.RFC3339))
	}
	return nil
}

func unreadable(fault string) error {
	return fmt.Errorf("%w: the key's data %s; the operator must say how to read it", verify.ErrRefused, fault)
}

type keyData []byte

// at returns nil if there is nothing at path.
func (d keyData) at(path string) json.RawMessage {
	value := json.RawMessage(d)
	for name := range strings.SplitSeq(path, ".") {
		var object map[string]json.RawMessage
		if json.Unmarshal(value, &object) != nil {
			return nil
		}
		value = object[name]
	}
	return value
}

// id reads a string or a whole number, and returns "" for anything else.
func (d keyData) id(path string) string {
	value := d.at(path)
	if _, err := strconv.ParseUint(string(value), 10, 64); err == nil {
		return string(value)
	}
	var s string
	if json.Unmarshal(value, &s) != nil {
		return ""
	}
	return strings.ToLower(s)
}

// time reads RFC 3339, a date or Unix seconds. It returns the zero time for
// nothing, for null, and for the "" that a template makes of null.
func (d keyData) time(path string) (time.Time, bool) {
	const lastSecond = 253402300799 // of the year 9999; milliseconds lie beyond it
	value := d.at(path)
	var s string
	if value == nil || json.Unmarshal(value, &s) == nil && s == "" {
		return time.Time{}, true
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, s); err == nil {
			return t.UTC(), !t.IsZero()
		}
	}
	var seconds float64
	if json.Unmarshal(value, &seconds) != nil || seconds < 0 || seconds > lastSecond {
		return time.Time{}, false
	}
	return time.Unix(int64(seconds), 0).UTC(), true
}
