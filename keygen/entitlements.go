package keygen

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"
)

const (
	pageSize = 100
	maxPages = 100 // the highest page number that Keygen takes
)

// An EntitlementPage is part of the list of a license's entitlements.
type EntitlementPage struct {
	Codes []string
	// More is set if there is a next page.
	More bool
	// At is the signed date.
	At     time.Time
	Signed Signed
}

// Entitlements returns one page, counted from 1. It needs [Config.Token].
func (c *Client) Entitlements(ctx context.Context, licenseID string, page int) (*EntitlementPage, error) {
	target, err := c.pageTarget(licenseID, page)
	if err != nil {
		return nil, err
	}
	signed, date, err := c.read(ctx, target)
	if err != nil {
		return nil, err
	}
	return readPage(signed, date)
}

// ReadEntitlements verifies a stored page again. The caller must judge its age.
func (c *Client) ReadEntitlements(licenseID string, page int, signed Signed) (*EntitlementPage, error) {
	target, err := c.pageTarget(licenseID, page)
	if err != nil {
		return nil, err
	}
	date, err := c.authenticate(http.MethodGet, target, signed)
	if err != nil {
		return nil, untrusted(err)
	}
	return readPage(signed, date)
}

// pageTarget is built here, not taken from links.next, so that the signature
// ties each page to its license and its place, and the token goes nowhere else.
func (c *Client) pageTarget(licenseID string, page int) (string, error) {
	if !identifier.MatchString(licenseID) || page < 1 || page > maxPages {
		return "", untrusted(fmt.Errorf("entitlements are listed by license id, in at most %d pages", maxPages))
	}
	return fmt.Sprintf("%s/licenses/%s/entitlements?page%%5Bnumber%%5D=%d&page%%5Bsize%%5D=%d", c.prefix, licenseID, page, pageSize), nil
}

func readPage(signed Signed, date time.Time) (*EntitlementPage, error) {
	var doc struct {
		Data []struct {
			Type       string
			Attributes struct{ Code string }
		}
		Links struct{ Next string }
	}
	if json.Unmarshal(signed.Body, &doc) != nil || doc.Data == nil {
		return nil, untrusted(errors.New("the answer is not a list of entitlements"))
	}
	page := &EntitlementPage{More: doc.Links.Next != "" && len(doc.Data) > 0, At: date, Signed: signed}
	for _, item := range doc.Data {
		if item.Type == "entitlements" {
			page.Codes = append(page.Codes, item.Attributes.Code)
		}
	}
	return page, nil
}
