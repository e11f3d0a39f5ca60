package keygen

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

// A Document is what a license file or a machine file says.
type Document struct {
	// License is bound to the machine of a machine file.
	License *verify.License
	// KeyHash is the SHA-256 of the license's key.
	KeyHash [sha256.Size]byte
	// Issued and Expiry are the file's own. A zero Expiry means never.
	Issued, Expiry time.Time
	// Suspended is also set when the license's owner is banned.
	Suspended bool
	// Machine is the machine's id, or "" for a license file.
	Machine string
	// Environment is the id of the license's environment, or "" for none.
	// EnvironmentCode is known only if the file includes that environment.
	Environment, EnvironmentCode string
}

// resourceHead is what a document's resources are read for besides a license's terms.
type resourceHead struct {
	ID, Type   string
	Attributes struct {
		Code, Fingerprint, Status string
		Suspended                 bool
	}
	Relationships struct{ License, Environment relationship }
}

var errDocument = errors.New("its document is not a license or a machine as Keygen writes them")

// ReadDocument reads the opened document of a file. It checks no signature.
func ReadDocument(text []byte) (*Document, error) {
	var doc struct {
		Data     json.RawMessage
		Included []json.RawMessage
		Meta     struct{ Issued, Expiry time.Time }
	}
	var head resourceHead
	// The decoder's errors are dropped because they can quote the document.
	if json.Unmarshal(text, &doc) != nil || json.Unmarshal(doc.Data, &head) != nil || doc.Meta.Issued.IsZero() {
		return nil, errDocument
	}
	main, license := head, doc.Data
	var codes []string
	environments := map[string]string{}
	for _, raw := range doc.Included {
		var item resourceHead
		switch {
		case json.Unmarshal(raw, &item) != nil:
			return nil, errDocument
		case item.Type == "entitlements":
			codes = append(codes, item.Attributes.Code)
		case item.Type == "environments":
			environments[item.ID] = item.Attributes.Code
		case item.Type == "licenses" && main.Type == "machines" && item.ID == main.Relationships.License.Data.ID:
			head, license = item, raw
		}
	}
	if head.Type == "machines" {
		return nil, errors.New("the machine file lacks its license; check it out with include=license,license.entitlements")
	}
	var resource licenseResource
	if json.Unmarshal(license, &resource) != nil || resource.Type != "licenses" || !identifier.MatchString(resource.ID) || resource.Attributes.Key == "" {
		return nil, errDocument
	}
	d := &Document{
		License: resource.license(), KeyHash: sha256.Sum256([]byte(resource.Attributes.Key)),
		Issued: doc.Meta.Issued, Expiry: doc.Meta.Expiry,
		Suspended: head.Attributes.Suspended || head.Attributes.Status == "SUSPENDED" || head.Attributes.Status == "BANNED",
	}
	if id := head.Relationships.Environment.Data.ID; id != "" {
		d.Environment, d.EnvironmentCode = id, environments[id]
	}
	slices.Sort(codes)
	d.License.Entitlements = verify.NewEntitlements(codes...)
	d.License.Keygen.At = d.Issued
	if main.Type == "machines" {
		d.Machine, d.License.MachineHash = strings.ToLower(main.ID), new(sha256.Sum256([]byte(main.Attributes.Fingerprint)))
	}
	return d, nil
}

// Check reports whether the file may be relied on at now. The license's own
// expiry and its machine are left to [verify.License.Check].
func (d *Document) Check(now time.Time) error {
	const clockSlack = 24 * time.Hour // for a clock that is set to local time
	switch {
	case d.Suspended:
		return verify.ErrSuspended
	case !d.Expiry.IsZero() && !now.Before(d.Expiry):
		return fmt.Errorf("%w (its file ran out at %s; install a newer one)", verify.ErrExpired, d.Expiry.UTC().Format(time.RFC3339))
	case d.Issued.Sub(now) > clockSlack:
		return fmt.Errorf("%w: the license's file was issued in the future, so this machine's clock is wrong", verify.ErrUnavailable)
	}
	return nil
}
