// Package billing groups what a vendor runs its business with. It has no code of its own.
//
//   - customers makes, changes, shows and lists licenses and their keys.
//   - notify sends events to the vendor's own systems.
package billing
