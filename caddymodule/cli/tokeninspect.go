package cli

import (
	"cmp"
	"errors"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/verify"
)

func inspectTokenCommand() *cobra.Command {
	var o inspectOptions
	cmd := &cobra.Command{
		Use:   "inspect [--public-key <key>] [<token> | -]",
		Short: "Shows a token's blocks and their ids, and checks its signatures",
		Long: `Prints each block's Datalog, and the id that revokes the block and every token
made from it. Signatures are checked only with --public-key. The exit statuses
are those of "license inspect".`,
		Example: `  tollgate license token inspect --public-key keys/issuer.pub - < token.txt`,
		Args:    atMostArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			issuers, err := o.issuers()
			if err != nil {
				return err
			}
			token, err := inputToken(cmd, args)
			if err != nil {
				return err
			}
			return o.biscuit(cmd, token, issuers)
		},
	}
	cmd.Flags().StringArrayVar(&o.publicKeys, "public-key", nil, "the issuer's public `key`, or a file that holds it; repeat for more")
	o.format.AddTo(cmd.Flags())
	return cmd
}

type tokenReport struct {
	verdict
	LicenseID    string       `json:"license_id"`
	Entitlements []string     `json:"entitlements"`
	ExpiresAt    *time.Time   `json:"expires_at"`
	Depth        int          `json:"depth"`
	Sealed       bool         `json:"sealed"`
	AdapterHash  string       `json:"adapter_hash,omitempty"`
	Blocks       []tokenBlock `json:"blocks"`
}

type tokenBlock struct {
	ID      string   `json:"id"`
	Datalog []string `json:"datalog"`
}

func (o *inspectOptions) biscuit(cmd *cobra.Command, token string, issuers []verify.PublicKey) error {
	for _, issuer := range issuers {
		if !issuer.Supports(verify.Ed25519) {
			return errors.New("--public-key: tokens are signed with Ed25519, and this is another kind of key")
		}
	}
	c, code, err := capability.Inspect(token)
	if errors.Is(err, capability.ErrTooDeep) {
		return exit(cmd, exitRefused, err)
	} else if err != nil {
		return exit(cmd, exitMalformed, err)
	}
	r := tokenReport{
		LicenseID: c.ID, Entitlements: append([]string{}, c.Entitlements...),
		Depth: c.Depth, Sealed: c.Sealed, AdapterHash: c.AdapterHash,
	}
	if !c.ExpiresAt.IsZero() {
		r.ExpiresAt = &c.ExpiresAt
	}
	for i, id := range c.BlockIDs {
		r.Blocks = append(r.Blocks, tokenBlock{id, code[i]})
	}
	_, forged := capability.Verify(token, issuers...)
	return o.conclude(cmd, &r, len(issuers) > 0, forged, expiry(r.ExpiresAt))
}

func (r *tokenReport) write(w io.Writer, f table.Format) error {
	if f == table.JSON {
		return table.WriteJSON(w, r)
	}
	expires := "never"
	if r.ExpiresAt != nil {
		expires = r.ExpiresAt.Format(time.RFC3339)
	}
	names := []string{"status", "verified", "license_id", "entitlements", "expires_at", "depth", "sealed", "adapter_hash"}
	values := []string{
		r.Status, strconv.FormatBool(r.Verified), r.LicenseID, listOrNone(r.Entitlements),
		expires, strconv.Itoa(r.Depth), strconv.FormatBool(r.Sealed), cmp.Or(r.AdapterHash, "none"),
	}
	for i, b := range r.Blocks {
		value := b.ID
		if f == table.Text {
			value = strings.Join(append([]string{b.ID}, b.Datalog...), "\n    ")
		}
		names, values = append(names, "block_"+strconv.Itoa(i)), append(values, value)
	}
	return writeFields(w, f, names, values)
}
