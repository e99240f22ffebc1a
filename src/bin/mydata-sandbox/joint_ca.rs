//! The authority that gives subjects their signing certificates (공동인증서).

use anyhow::Result;

use crate::cast::{JOINT_CA, SUBJECTS};
use crate::manifest::{Party, Subject};
use crate::stage::{Authority, Stage};

pub fn join(stage: &mut Stage) -> Result<()> {
    let authority = Authority::open(stage.folder, "joint-ca", JOINT_CA.name)?;
    for subject in &SUBJECTS {
        let signing = authority.issue_for_signing(subject)?;
        stage.manifest.subjects.push(Subject {
            name: subject.name.into(),
            ci: subject.ci(),
            login: subject.login.into(),
            password: subject.password.into(),
            sign_cert: signing.cert,
            sign_key: signing.key,
        });
    }
    stage.manifest.joint_ca =
        Party { org_code: JOINT_CA.org_code.into(), identity: authority.files.clone() };
    Ok(())
}
