//! The employees who can sign in. Every shop has the same three, so that a test can name them.

/// One of a shop's employees.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Employee {
    pub id: &'static str,
    /// The job title, which also serves as the name.
    pub title: &'static str,
    /// The role as Clover spells it.
    pub role: &'static str,
}

impl Employee {
    pub const OWNER: Self = Self { id: "SIMEMPLOYEE01", title: "Owner", role: "ADMIN" };
    pub const ALL: [Self; 3] = [
        Self::OWNER,
        Self { id: "SIMEMPLOYEE02", title: "Cashier", role: "EMPLOYEE" },
        Self { id: "SIMEMPLOYEE03", title: "Manager", role: "MANAGER" },
    ];

    pub fn find(id: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|employee| employee.id == id)
    }

    /// The address differs from shop to shop, since an app may key its users by it.
    pub fn email(self, merchant: &str) -> String {
        format!("{}.{merchant}@example.com", self.title).to_lowercase()
    }
}

/// Whom a code or a token stands for: one employee of one merchant.
#[derive(Clone)]
pub struct Identity {
    pub merchant: String,
    pub employee: Employee,
}

impl Identity {
    pub fn owner_of(merchant: &str) -> Self {
        Self { merchant: merchant.to_owned(), employee: Employee::OWNER }
    }
}
